"""The flow engine: exact for charge-only problems with kW limits and convex costs at the area.

What the areas can absorb, slot by slot, is a polymatroid. So opening its pieces from cheapest to
dearest, and pushing a maximum flow to each, is optimal at any sign of price. Who goes short can
then be settled afterwards, since it changes no area's load.
"""

from itertools import pairwise

import numpy as np

from wattherd.domain.arrays import Bools, Floats, Ints
from wattherd.planning.flow_kernel import EPS, Network, fill, index_arcs, share_out
from wattherd.planning.layout import Indices, Kink, Layout

_UNLIMITED_KWH = 1e30


def solve_flow(layout: Layout, cap: Floats) -> Floats:
    """Each cell's energy. Below the areas it knows only kW limits; the caller checks the rest."""
    headroom = np.minimum(layout.headroom("room_kw"), _phase_headroom(layout))
    need = np.maximum(layout.need, 0.0)
    net = _network(layout, cap, headroom, need)
    vertex, kwh, price = _offers(layout, headroom)
    turns, replays = _turns(layout, vertex, price)
    previous = cap if layout.previous is None else np.minimum(layout.previous, cap)
    fill(net, vertex, kwh, turns, replays, previous)
    if net.lack.max(initial=0.0) > 10 * EPS:
        cars = layout.cars
        rank = np.unique(cars.rank, return_inverse=True)[1].astype(float)
        share_out(net, need, cars.received_kwh, rank, np.empty(layout.count, np.int32))
    return np.maximum(net.flow[: layout.cells], 0.0)


def _phase_headroom(layout: Layout) -> Floats | float:
    """The kW limits that the phase limits imply. They are the same thing where cars are alike."""
    amps, grid = layout.cars.amps_per_kw, layout.problem.grid
    if amps is None or not np.isfinite(grid.room_a).any():
        return np.inf
    least = np.full((len(grid.parent), 4), np.inf)
    np.minimum.at(least, layout.cars.node, np.column_stack([amps, amps.mean(axis=1)]))
    for node in np.flatnonzero(grid.parent >= 0)[::-1]:
        least[grid.parent[node]] = np.minimum(least[grid.parent[node]], least[node])
    per_kw = least.max(axis=1, keepdims=True)
    headroom = layout.headroom("room_a")
    binds = (per_kw > 0) & np.isfinite(per_kw)
    return np.asarray(np.divide(headroom, per_kw, out=np.full_like(headroom, np.inf), where=binds))


def _network(layout: Layout, cap: Floats, headroom: Floats, need: Floats) -> Network:
    cars, cells, places = layout.count, layout.cells, headroom.size
    parent, count = layout.problem.grid.parent[:, None], headroom.shape[1]
    head = np.empty(cells + places, np.int32)
    head[:cells] = layout.slot
    head[:cells] += np.repeat((cars + layout.cars.node * count).astype(np.int32), layout.lengths)
    head[cells:] = np.where(parent < 0, -1, cars + parent * count + np.arange(count)).ravel()
    vertices = cars + places
    net = Network(
        offsets=layout.offsets,
        head=head,
        cap=np.concatenate([cap, np.minimum(headroom, _UNLIMITED_KWH).ravel()]),
        flow=np.zeros(len(head)),
        inbound=np.zeros(places + 1, np.int64),
        in_arc=np.empty(len(head), np.int32),
        in_tail=np.empty(len(head), np.int32),
        lack=need.copy(),
        wanted=np.zeros(vertices),
        group=np.zeros(vertices, np.int32),
        depth=np.full(vertices, -1, np.int32),
        cursor=np.empty(vertices, np.int64),
        queue=np.empty(vertices, np.int32),
        path_arc=np.empty(vertices, np.int64),
        path_vertex=np.empty(vertices + 1, np.int32),
    )
    # Cars with the least slack go first, which leaves the least to reroute.
    slack = (layout.reach_kwh - need) / np.maximum(layout.cars.max_kw, EPS)
    index_arcs(net, np.argsort(slack, kind="stable"))
    return net


def _offers(layout: Layout, headroom: Floats) -> tuple[Indices, Floats, Floats]:
    """The straight pieces of each area's cost in each slot: vertex, width and price."""
    count = headroom.shape[1]
    kinks: dict[int, list[Kink]] = {}
    if layout.problem.objective != "arrival":
        for kink in layout.kinks:
            kinks.setdefault(kink.source.node, []).append(kink)
    most = 2 * np.maximum(layout.need, 0.0).sum() + 1
    vertices, widths, prices = [], [], []
    for area in np.flatnonzero(layout.problem.grid.parent < 0).tolist():
        top, here = np.minimum(headroom[area], most), kinks.get(area, [])
        inner = (np.minimum(np.maximum(kink.kwh, 0.0), top) for kink in here)
        edges = np.sort(np.array([np.zeros(count), *inner, top]), axis=0)
        for lower, upper in pairwise(edges):
            slopes = (np.where(kink.kwh > lower, -kink.below, kink.above) for kink in here)
            vertices.append(layout.count + area * count + np.arange(count, dtype=np.int32))
            widths.append(upper - lower)
            prices.append(sum(slopes, layout.price))
    return np.concatenate(vertices), np.concatenate(widths), np.concatenate(prices).round(7)


def _turns(layout: Layout, vertex: Indices, price: Floats) -> tuple[Ints, Bools]:
    """The order in which to open offers, and which turns only replay the previous plan.

    Among offers that are equally good the previous plan is replayed first, so a plan that is still
    optimal comes back unchanged. After that the earliest slot wins.
    """
    objective = layout.problem.objective
    passes = 1 if layout.previous is None else 2
    offer = np.arange(passes * len(vertex)) % len(vertex)
    fresh = np.arange(len(offer)) >= (passes - 1) * len(vertex)
    slot = ((vertex - layout.count) % layout.problem.slots.count)[offer]
    keys = {
        "arrival": (fresh, slot),
        "comfort": (fresh, slot, price[offer]),
    }.get(objective, (slot, fresh, price[offer]))
    order = np.lexsort(keys)
    return offer[order], ~fresh[order]
