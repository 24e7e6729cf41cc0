"""Runs the general model, on each independent part of a problem by itself."""

from dataclasses import replace

import numpy as np

from wattherd.domain.arrays import Floats, Ints
from wattherd.planning.decomposition import decompose
from wattherd.planning.errors import TimeLimitError
from wattherd.planning.flow import solve_flow
from wattherd.planning.layout import TOLERANCE_KWH, Layout
from wattherd.planning.matrix import MatrixProgramme
from wattherd.planning.problem import HEADROOMS
from wattherd.planning.shortcuts import by_shortcut, over_limit
from wattherd.planning.stages import seconds_left, solve_in_order

_DECOMPOSE_FROM_CELLS = 10_000
_BATCH_CELLS = 2000
"""Smaller parts are solved together, since each model has a fixed cost."""


def solve_general(layout: Layout, deadline: float, *, reference: bool) -> tuple[Floats, str]:
    """Each cell's net energy, and the method. The `reference` is one Pyomo model of it all."""
    if not layout.cells:
        return np.zeros(0), "nothing to plan"
    if reference:
        from wattherd.planning.pyomo_model import PyomoProgramme

        return solve_in_order(PyomoProgramme(layout, deadline), layout), "Pyomo and HiGHS"
    parts = _parts(layout)
    if len(parts) == 1:
        return _solve_part(layout, deadline)
    kwh, methods = np.zeros(layout.cells), set()
    for rows in parts:
        seconds_left(deadline)
        part = _only(layout, rows)
        found = by_shortcut(part)
        part_kwh, method = _solve_part(part, deadline) if isinstance(found, str) else found
        kwh[part.on_cells(layout.offsets[rows] - part.offsets[:-1]) + np.arange(part.cells)] = (
            part_kwh
        )
        methods.add(method)
    return kwh, f"{len(parts)} independent parts by {' and '.join(sorted(methods))}"


def _solve_part(layout: Layout, deadline: float) -> tuple[Floats, str]:
    # Discharge makes no room, so who goes short is a matter of charging alone, and of a flow.
    fair = None if layout.has_trips else solve_flow(layout, layout.cap)
    surely_short = False
    if fair is not None and over_limit(layout, fair):
        # What does not fit under fewer limits cannot fit under all, which spares a solve.
        surely_short = (layout.need - layout.by_car(fair)).max() > TOLERANCE_KWH
        fair = None
    lack = np.zeros(layout.count) if fair is None else (layout.need - layout.by_car(fair)).clip(0)
    large_v2g = layout.discharge_cap is not None and layout.cells >= _DECOMPOSE_FROM_CELLS
    if large_v2g and fair is not None and layout.problem.objective == "cost":
        start = solve_flow(layout, layout.hasty_cap) if layout.urgent.any() else fair
        as_fair = np.abs(layout.by_car(start - fair)).max() + lack[layout.urgent].sum()
        if as_fair <= TOLERANCE_KWH and (found := decompose(layout, start, deadline)):
            return found[0], f"decomposition, within {found[1]:.2%} of the optimum"
    return _solve_matrix(layout, deadline, lack, surely_short)


def _solve_matrix(
    layout: Layout, deadline: float, lack: Floats, surely_short: bool, *, branches: bool = True
) -> tuple[Floats, str]:
    programme = MatrixProgramme(layout, deadline, branches=branches)
    programme.cap_shortfall(lack)
    try:
        kwh = solve_in_order(programme, layout, surely_short=surely_short)
    except TimeLimitError:
        if not programme.binaries:
            raise
        return _solve_matrix(layout, deadline, lack, surely_short, branches=False)
    return kwh, "HiGHS" if programme.is_exact else "HiGHS, with V2G directions rounded"


def _parts(layout: Layout) -> list[Ints]:
    """Groups of cars that share no limit, no price on load and no battery with another group."""
    problem, parent = layout.problem, layout.problem.grid.parent
    headrooms = (layout.headroom(name) for name in HEADROOMS)
    ties = np.isfinite(np.minimum.reduce(list(headrooms))).any(axis=1)
    ties[[on.node for on in problem.baselines + problem.peak_charges]] = True
    ties |= (parent < 0) & (problem.objective == "total-peak")
    top = np.where(ties, np.arange(len(parent)), -1)
    for node in np.flatnonzero(parent >= 0):
        top[node] = top[parent[node]] if top[parent[node]] >= 0 else top[node]

    label = top[layout.cars.node]
    free = label < 0
    label[free] = len(parent) + np.flatnonzero(free)
    for row in np.flatnonzero(layout.follows >= 0):
        if free[row] and label[row] == len(parent) + row:
            label[row] = label[layout.follows[row]]
        elif label[row] != label[layout.follows[row]]:
            label[label == label[row]] = label[layout.follows[row]]
    cells = np.bincount(label, layout.lengths)
    batch = ((np.cumsum(cells) - cells) // _BATCH_CELLS)[label]
    order = np.argsort(batch, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(batch[order])) + 1)


def _only(layout: Layout, rows: Ints) -> Layout:
    """These cars, on the part of the grid that they use."""
    problem, grid = layout.problem.take(rows), layout.problem.grid
    used = np.zeros(len(grid.parent), bool)
    nodes = problem.cars.node
    while len(nodes := np.unique(nodes[nodes >= 0])):
        used[nodes] = True
        nodes = grid.parent[nodes]
    number = np.r_[np.cumsum(used) - 1, -1]
    shape = (len(used), problem.slots.count)
    tables = (*HEADROOMS, "other_kw")
    cut = {name: np.broadcast_to(getattr(grid, name), shape)[used] for name in tables}
    return Layout(
        replace(
            problem,
            cars=replace(problem.cars, node=number[problem.cars.node]),
            grid=replace(grid, parent=number[grid.parent[used]], names=None, **cut),
            baselines=tuple(
                replace(b, node=number[b.node]) for b in problem.baselines if used[b.node]
            ),
            peak_charges=tuple(
                replace(c, node=number[c.node]) for c in problem.peak_charges if used[c.node]
            ),
        )
    )
