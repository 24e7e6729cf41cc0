"""Solve an easier problem, and keep the answer if it is also the answer to the real one.

Leaving out a limit, or straightening a convex cost, can only make the optimum look better. So a
plan that turns out to respect what was left out is exactly optimal.
"""

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.planning.alone import solve_alone
from wattherd.planning.flow import solve_flow
from wattherd.planning.layout import TOLERANCE_KWH, Kink, Layout


def by_shortcut(layout: Layout) -> tuple[Floats, str] | str:
    """Each cell's net energy and the method's name, or else what needs the general model."""
    problem = layout.problem
    if problem.objective in ("car-peak", "total-peak"):
        return f"the objective {problem.objective}"
    if layout.has_trips:
        return "trips"
    arrival = problem.objective == "arrival"
    below = [k for k in layout.kinks if problem.grid.parent[k.source.node] >= 0 and not arrival]
    prices_differ = problem.extra_per_mwh is not None or any(k.first_slope.any() for k in below)
    wraps = problem.periodic and problem.objective != "cost"
    if layout.only_charges and not wraps and (arrival or not prices_differ):
        return _by_flow(layout, below)
    return _car_by_car(layout)


def _by_flow(layout: Layout, below: list[Kink]) -> tuple[Floats, str] | str:
    cap = layout.cap if layout.problem.objective == "arrival" else layout.hasty_cap
    kwh = solve_flow(layout, cap)
    if cap is not layout.cap:
        got = layout.by_car(kwh)
        if (layout.need - got).max() > TOLERANCE_KWH:
            unhurried = layout.by_car(solve_flow(layout, layout.cap))
            hurried = np.abs(layout.need - got)[layout.urgent].max() <= TOLERANCE_KWH
            if not hurried or np.abs(unhurried - got).max() > TOLERANCE_KWH:
                return "urgent cars under a limit that binds"
    return _over_phase_limit(layout, kwh) or _costs_more(layout, kwh, below) or (kwh, "flow")


def _car_by_car(layout: Layout) -> tuple[Floats, str] | str:
    problem = layout.problem
    charge_price, discharge_price = layout.charge_price, layout.discharge_price
    if layout.kinks:
        slope = np.zeros(problem.other_kw.shape)
        for kink in layout.kinks:
            slope[kink.source.node] += kink.first_slope
        added = problem.grid.summed_down(slope).ravel()[layout.place]
        charge_price, discharge_price = charge_price + added, discharge_price - added
    charge, discharge = solve_alone(layout, layout.need, charge_price, discharge_price)
    if layout.discharge_cap is not None and len(layout.clashes(charge, discharge)):
        return "V2G at prices that reward charging and discharging at once"
    kwh = charge - discharge
    obstacle = over_limit(layout, kwh) or _costs_more(layout, kwh, layout.kinks)
    if not obstacle:
        return kwh, "car by car"
    return f"{'prices by car' if layout.discharge_cap is None else 'V2G'} with {obstacle}"


def over_limit(layout: Layout, kwh: Floats) -> str | None:
    for one_way, name in zip(
        _each_way(layout, kwh), ("room_kw", "discharge_room_kw"), strict=False
    ):
        limited = np.isfinite(getattr(layout.problem.grid, name)).any()
        if limited and (layout.by_node(one_way) > layout.headroom(name) + TOLERANCE_KWH).any():
            return "a limit that binds"
    exports = layout.discharge_cap is not None
    if exports and (-layout.by_node(kwh) > layout.headroom("export_room_kw") + TOLERANCE_KWH).any():
        return "an export limit that binds"
    return _over_phase_limit(layout, kwh)


def _each_way(layout: Layout, kwh: Floats) -> list[Floats]:
    return [kwh] if layout.discharge_cap is None else [np.maximum(kwh, 0), np.maximum(-kwh, 0)]


def _over_phase_limit(layout: Layout, kwh: Floats) -> str | None:
    amps = layout.cars.amps_per_kw
    if amps is None or not np.isfinite(layout.problem.grid.room_a).any():
        return None
    headroom = layout.headroom("room_a") + TOLERANCE_KWH
    for one_way in _each_way(layout, kwh):
        if any((layout.by_node(one_way * layout.on_cells(a)) > headroom).any() for a in amps.T):
            return "a limit per phase that binds"
    return None


def _costs_more(layout: Layout, kwh: Floats, straightened: list[Kink]) -> str | None:
    problem = layout.problem
    if problem.objective == "arrival" or not (straightened or problem.peak_charges):
        return None
    load = layout.by_node(kwh)
    for kink in straightened:
        here = load[kink.source.node]
        if kink.cost(here) - kink.cost(0.0) - kink.first_slope @ here > TOLERANCE_KWH:
            return f"a price on the load at node {problem.grid.name(kink.source.node)!r}"
    for charge in problem.peak_charges:
        billed, other_kw = layout.billed(charge)
        paid_kw = charge.so_far_kw
        if layout.discharge_cap is None:
            paid_kw = other_kw.max(initial=paid_kw)
        whole_kw = (load[charge.node] / problem.hours)[billed] + other_kw
        if charge.per_kw > 0 and (whole_kw > paid_kw + TOLERANCE_KWH).any():
            return "a peak charge"
    return None
