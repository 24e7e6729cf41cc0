"""The grid: load against limits over time, each node's headroom, and temporary limits."""

from typing import Annotated

import numpy as np
from fastapi import APIRouter, Query

from wattherd.app.area.headroom import NodeView
from wattherd.app.area.live import LiveSnapshot
from wattherd.app.limits import NewLimit, lift_temporary_limit, set_temporary_limit, why_not_kept
from wattherd.domain.arrays import Floats
from wattherd.domain.base_load import base_load_kw
from wattherd.domain.grid import TemporaryLimit, profile_at
from wattherd.domain.model import Instant, View
from wattherd.domain.series import Series
from wattherd.domain.time import HOUR, Slots
from wattherd_console.api.common import (
    Page,
    Paging,
    Search,
    TheAreas,
    TheContext,
    ThePortfolio,
    area_of_node,
    matches,
    not_found,
)
from wattherd_console.context import ConsoleContext

router = APIRouter(tags=["grid"])

Column = list[float | None]
Hours = Annotated[int, Query(ge=0, le=72)]


class Timeline(View):
    """One value a quarter-hour from `start`; null where there is none."""

    start: Instant
    step_s: int
    now: Instant
    charging_kw: Column
    """Measured."""
    past_plan_kw: Column
    """What was planned for the cars as the quarter-hour began."""
    plan_kw: Column
    """For the connected cars."""
    expected_kw: Column
    """For the cars that are forecast to come."""
    base_kw: Column
    limit_kw: Column
    """On the whole load. A limit in amperes counts as if the phases were even."""
    soft_limit_kw: Column
    position_kw: Column
    """What was bought for the cars."""
    price_per_mwh: Column
    forecast_per_mwh: Column
    """Where no price is published yet."""


class LimitView(TemporaryLimit):
    area: str
    from_event: bool
    """A grid operator's event set it, and only that event lifts it."""
    in_force: bool
    """If not, it has yet to start."""
    why_not_kept: str | None
    """Set if the load can pass it even though every car is paused."""


@router.get("/timeline")
def get_timeline(
    context: TheContext,
    portfolio: ThePortfolio,
    areas: TheAreas,
    area: str | None = None,
    hours_back: Hours = 12,
    hours_ahead: Hours = 24,
) -> Timeline:
    now = context.now()
    slots = Slots.covering(now - hours_back * HOUR, now + hours_ahead * HOUR + 1)
    ids = [state.area.id for state in areas]
    table = np.zeros((5, slots.count))
    for state in areas:
        table += _area_columns(context, state, slots)
    plan_kw, expected_kw, base_kw, limit_kw, soft_limit_kw = table
    past = slots.edges[1:] <= now
    if area is None:
        position = context.store.market.position(portfolio, slots.start, slots.end)
    else:
        position = context.store.market.share(area)
    published = context.store.prices.get(portfolio.id, slots.start, slots.end).mean_on(slots)
    ahead = context.prices(portfolio.id, slots) or Series.empty()
    columns = {
        "charging_kw": _summed(context.store.load_history.get(ids, slots)),
        "past_plan_kw": _summed(context.store.plan_history.get(ids, slots)),
        "plan_kw": np.where(past, np.nan, plan_kw),
        "expected_kw": np.where(past, np.nan, expected_kw),
        "base_kw": base_kw,
        "limit_kw": limit_kw,
        "soft_limit_kw": soft_limit_kw,
        "position_kw": position.mean_on(slots),
        "price_per_mwh": published,
        "forecast_per_mwh": np.where(np.isnan(published) & ~past, ahead.mean_on(slots), np.nan),
    }
    listed = {
        name: np.where(np.isfinite(values), values.round(2), None).tolist()  # type: ignore[call-overload]
        for name, values in columns.items()
    }
    return Timeline(start=slots.start, step_s=slots.step_s, now=now, **listed)


def _summed(by_area: Floats) -> Floats:
    return np.where(np.isnan(by_area).all(axis=0), np.nan, np.nansum(by_area, axis=0))


def _area_columns(context: ConsoleContext, state: LiveSnapshot, slots: Slots) -> Floats:
    area, root, starts = state.area, state.area.root, slots.starts
    table = np.zeros((5, slots.count))
    if state.in_force:
        plan = state.in_force.plan
        for row, kw in enumerate((plan.total_kw, plan.expected_kw)):
            table[row] = np.interp(
                starts + slots.step_s / 2, *_steps(plan.slots, kw), left=kw[0], right=0
            )
    metered = {}
    for node in {meter.node for meter in context.settings.meters} & area.nodes.keys():
        measured = context.store.base_load.get(area.id, node, slots.start, slots.end)
        metered[node] = (
            context.store.base_load.forecast(area.id, node).overlaid(measured).mean_on(slots)
        )
    table[2] = base_load_kw(area, starts, metered)[area.id]
    by_amps = np.inf if root.limit_a is None else root.limit_a * area.kw_per_amp
    table[3] = min(by_amps, np.inf if root.limit_kw is None else root.limit_kw)
    # A limit may be dated back, so the past has only those that were in force at the time.
    noted = ((limit, limit.start) for limit in context.store.limits.past(area.id, slots))
    for limit, since in (*noted, *((x, max(x.start, state.now)) for x in state.limits)):
        if limit.node == area.id:
            during = (starts < limit.end) & (starts + slots.step_s > since)
            level_kw = limit.limit_kw + (0.0 if limit.whole_load else table[2])
            table[3, during] = np.minimum(table[3], level_kw)[during]
    soft = root.soft_limit_kw
    table[4] = np.inf if soft is None else profile_at(soft, starts, area.timezone)
    return table


def _steps(slots: Slots, values: Floats) -> tuple[Floats, Floats]:
    """Points between which interpolation holds each slot's value."""
    return np.column_stack([slots.starts, slots.edges[1:] - 1]).ravel(), np.repeat(values, 2)


@router.get("/nodes")
def list_nodes(
    context: TheContext, paging: Paging, areas: TheAreas, q: Search = "", tightest: bool = False
) -> Page[NodeView]:
    """The tree, each node before those below it; or with `tightest`, the fullest first."""
    nodes = [node for state in areas for node in state.nodes if matches(q, node.id)]
    if tightest:
        nodes.sort(key=lambda node: -(node.used or 0.0))
    return paging.of(nodes, list)


@router.get("/limits")
def list_limits(context: TheContext, paging: Paging, areas: TheAreas) -> Page[LimitView]:
    """The temporary limits that have not ended, the earliest first."""
    now = context.now()
    limits = [(s, limit) for s in areas for limit in context.store.limits.get(s.area.id, now)]
    limits.sort(key=lambda row: (row[1].start, row[1].id))
    return paging.of(limits, lambda page: [limit_view(context, *row) for row in page])


def limit_view(context: ConsoleContext, state: LiveSnapshot, limit: TemporaryLimit) -> LimitView:
    return LimitView(
        **dict(limit),
        area=state.area.id,
        from_event=not context.store.limits.is_own(state.area.id, limit.id),
        in_force=limit.start <= context.now(),
        why_not_kept=why_not_kept(state, limit),
    )


@router.post("/limits", status_code=201)
def set_limit(context: TheContext, asked: NewLimit) -> LimitView:
    """A further hard limit on a node, for a time."""
    area = area_of_node(context, asked.node)
    limit = set_temporary_limit(context.store, area.id, asked, context.now())
    context.announce(area.id, "limits")
    return limit_view(context, context.area_now(area), limit)


@router.delete("/limits/{id:path}", status_code=204)
def lift_limit(context: TheContext, id: str, area: str | None = None) -> None:
    """In the named area, or wherever a limit has this id."""
    areas = [each for each in context.fleet().areas if area in (None, each)]
    if not (lifted := lift_temporary_limit(context.store, areas, id)):
        raise not_found("limit", id)
    for each in lifted:
        context.announce(each, "limits")
