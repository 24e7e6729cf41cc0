"""Maximum flows from cars up a grid tree, compiled.

Vertices are the cars, then each (node, slot). Searches run backwards, from where energy is wanted
to the cars that still lack some. A vertex's `group` confines a search: vertices that can no longer
reach such a car leave the live group for good, so they are never searched again.
"""

from typing import NamedTuple

import numpy as np

from wattherd.domain.arrays import Bools, Floats, Ints
from wattherd.planning.jit import compiled
from wattherd.planning.layout import Indices

EPS = 1e-9
LIVE, DEAD = 0, -1


class Network(NamedTuple):
    """Arcs are the cells, then one from each (node, slot) to its parent's."""

    offsets: Ints
    """Each car's cells."""
    head: Indices
    """The vertex that each arc leads to; −1 from an area."""
    cap: Floats
    flow: Floats
    inbound: Ints
    """Where each (node, slot)'s arcs begin in `in_arc` and `in_tail`."""
    in_arc: Indices
    in_tail: Indices
    lack: Floats
    """By car: energy that it has yet to be given."""
    wanted: Floats
    """By vertex: energy to route to it."""
    group: Indices
    depth: Indices
    """By vertex: −1 outside a search."""
    cursor: Ints
    queue: Indices
    path_arc: Ints
    path_vertex: Indices


@compiled
def index_arcs(net: Network, order: Ints) -> None:
    """List the arcs into each (node, slot): from the nodes below, then from cars in `order`."""
    cars, cells = len(net.lack), net.offsets[-1]
    head, inbound, cursor = net.head, net.inbound, net.cursor
    for arc in range(len(head)):
        if head[arc] >= 0:
            inbound[head[arc] - cars + 1] += 1
    for place in range(len(inbound) - 1):
        inbound[place + 1] += inbound[place]
        cursor[cars + place] = inbound[place]
    for arc in range(cells, len(head)):
        if head[arc] >= 0:
            at = cursor[head[arc]]
            net.in_arc[at], net.in_tail[at] = arc, cars + arc - cells
            cursor[head[arc]] = at + 1
    for car in order:
        for arc in range(net.offsets[car], net.offsets[car + 1]):
            at = cursor[head[arc]]
            net.in_arc[at], net.in_tail[at] = arc, car
            cursor[head[arc]] = at + 1


@compiled
def _search(net: Network, starts: int, group: int, wanted: float) -> tuple[int, bool]:
    """Breadth first from the first `starts` of the queue, until enough lack is in sight."""
    offsets, head, cap, flow = net.offsets, net.head, net.cap, net.flow
    inbound, in_arc, in_tail = net.inbound, net.in_arc, net.in_tail
    lack, groups, depth, cursor, queue = net.lack, net.group, net.depth, net.cursor, net.queue
    cars, cells = len(lack), offsets[-1]
    for k in range(starts):
        vertex = queue[k]
        depth[vertex] = 0
        cursor[vertex] = offsets[vertex] if vertex < cars else inbound[vertex - cars]
    done, size, found = 0, starts, 0.0
    while done < size and found < wanted:
        vertex = queue[done]
        done += 1
        deeper = depth[vertex] + 1
        if vertex < cars:
            first, last = offsets[vertex], offsets[vertex + 1]
        else:
            for at in range(inbound[vertex - cars], inbound[vertex - cars + 1]):
                tail = in_tail[at]
                if depth[tail] < 0 and groups[tail] == group:
                    free = cap[in_arc[at]] - flow[in_arc[at]]
                    if free > EPS:
                        depth[tail], queue[size] = deeper, tail
                        size += 1
                        cursor[tail] = offsets[tail] if tail < cars else inbound[tail - cars]
                        if tail < cars and lack[tail] > EPS:
                            found += min(lack[tail], free)
            first = cells + vertex - cars
            last = first + 1
        for arc in range(first, last):
            if flow[arc] > EPS and depth[head[arc]] < 0 and groups[head[arc]] == group:
                depth[head[arc]], queue[size] = deeper, head[arc]
                cursor[head[arc]] = inbound[head[arc] - cars]
                size += 1
    return size, found > 0


@compiled
def _push(net: Network, start: int) -> None:  # noqa: C901
    """A blocking flow to `start`, through the layers that `_search` found."""
    offsets, head, cap, flow = net.offsets, net.head, net.cap, net.flow
    inbound, in_arc, in_tail = net.inbound, net.in_arc, net.in_tail
    lack, wanted, depth, cursor = net.lack, net.wanted, net.depth, net.cursor
    arcs, vertices = net.path_arc, net.path_vertex
    cars, cells = len(lack), offsets[-1]
    # An arc on the path is written as itself to gain flow, and as its complement to lose some.
    top = 0
    vertices[0] = start
    while top >= 0 and wanted[start] > EPS:
        vertex = vertices[top]
        if vertex < cars and lack[vertex] > EPS:
            amount = min(wanted[start], lack[vertex])
            for k in range(top):
                arc = arcs[k]
                amount = min(amount, cap[arc] - flow[arc] if arc >= 0 else flow[~arc])
            wanted[start] -= amount
            lack[vertex] -= amount
            for k in range(top - 1, -1, -1):
                arc = arcs[k]
                flow[arc if arc >= 0 else ~arc] += amount if arc >= 0 else -amount
                if (cap[arc] - flow[arc] if arc >= 0 else flow[~arc]) <= EPS:
                    top = k
            continue
        at, onward = cursor[vertex], -1
        if vertex < cars:
            while at < offsets[vertex + 1]:
                if flow[at] > EPS and depth[head[at]] == top + 1:
                    onward, arcs[top] = head[at], ~at
                    break
                at += 1
        else:
            while at < inbound[vertex - cars + 1]:
                if depth[in_tail[at]] == top + 1 and cap[in_arc[at]] - flow[in_arc[at]] > EPS:
                    onward, arcs[top] = in_tail[at], in_arc[at]
                    break
                at += 1
            up = cells + vertex - cars
            if onward < 0 and flow[up] > EPS and depth[head[up]] == top + 1:
                onward, arcs[top] = head[up], ~up
        cursor[vertex] = at
        if onward < 0:
            depth[vertex] = -1
            top -= 1
        else:
            top += 1
            vertices[top] = onward


@compiled
def _route(net: Network, starts: Indices, group: int, cut_off: int) -> None:
    """Bring `starts` all they want, or else move whatever can still feed them to `cut_off`."""
    while True:
        count, wanted = 0, 0.0
        for vertex in starts:
            if net.wanted[vertex] > EPS:
                net.queue[count] = vertex
                count += 1
                wanted += net.wanted[vertex]
        if count == 0:
            return
        size, found = _search(net, count, group, 4 * wanted)
        if found:
            for k in range(count):
                _push(net, net.queue[k])
        for k in range(size):
            net.depth[net.queue[k]] = -1
            if not found:
                net.group[net.queue[k]] = cut_off
        if not found:
            return


@compiled
def _take_directly(net: Network, area: int, up_to: Floats) -> None:
    """Serve the cars below `area` that lack energy, each cell as far as `up_to`, moving nobody."""
    head, cap, flow, lack, wanted = net.head, net.cap, net.flow, net.lack, net.wanted
    inbound, in_arc, in_tail, queue = net.inbound, net.in_arc, net.in_tail, net.queue
    cars, cells = len(lack), net.offsets[-1]
    queue[0] = area
    size = 1
    while size > 0 and wanted[area] > EPS:
        size -= 1
        vertex = queue[size]
        headroom, above = wanted[area], vertex
        while above != area:
            headroom = min(headroom, cap[cells + above - cars] - flow[cells + above - cars])
            above = head[cells + above - cars]
        left = headroom
        for at in range(inbound[vertex - cars], inbound[vertex - cars + 1]):
            if left <= EPS:
                break
            tail = in_tail[at]
            if tail >= cars:
                queue[size] = tail
                size += 1
            elif lack[tail] > EPS:
                amount = min(left, lack[tail], up_to[in_arc[at]] - flow[in_arc[at]])
                if amount > 0:
                    flow[in_arc[at]] += amount
                    lack[tail] -= amount
                    left -= amount
        wanted[area] -= headroom - left
        while vertex != area:
            flow[cells + vertex - cars] += headroom - left
            vertex = head[cells + vertex - cars]


@compiled
def fill(
    net: Network,
    offer_vertex: Indices,
    offer_kwh: Floats,
    turns: Ints,
    replays: Bools,
    previous: Floats,
) -> None:
    """Open the offers in turn, and push to each all that fits without reducing an earlier one."""
    for k in range(len(turns)):
        offer = turns[k]
        area = offer_vertex[offer]
        if net.group[area] != LIVE or offer_kwh[offer] <= EPS:
            continue
        net.wanted[area] = offer_kwh[offer]
        _take_directly(net, area, previous if replays[k] else net.cap)
        if not replays[k]:
            _route(net, offer_vertex[offer : offer + 1], np.int64(LIVE), np.int64(DEAD))  # type: ignore[arg-type]
        offer_kwh[offer] = net.wanted[area]
        net.wanted[area] = 0.0


@compiled
def share_out(net: Network, need: Floats, received: Floats, rank: Floats, members: Indices) -> None:
    """Make the lack max-min fair, rank by rank, leaving every area's load as it is.

    Aim a group of cars at one common share. Those that cannot give up their excess are a group of
    their own with a higher share, and the others one with a lower: divide and repeat.
    """
    lack, wanted, group = net.lack, net.wanted, net.group
    got, aim = np.empty(len(lack)), np.empty(len(lack))
    count = 0
    for car in range(len(lack)):
        got[car] = need[car] - lack[car]
        if group[car] == LIVE and need[car] > EPS:
            members[count] = car
            count += 1
    pending = [(0, count)]
    groups = 0
    while len(pending) > 0:
        first, last = pending.pop()
        part = members[first:last]
        total, low, high = 0.0, 0.0, 0.0
        for car in part:
            total += got[car]
            high = max(high, rank[car] + 1)
        for _ in range(54):
            level, aimed = (low + high) / 2, 0.0
            for car in part:
                due = (level - rank[car]) * (need[car] + received[car]) - received[car]
                aim[car] = min(max(due, 0.0), need[car])
                aimed += aim[car]
            low, high = (level, high) if aimed < total else (low, level)
        for car in part:
            lack[car], wanted[car] = max(aim[car] - got[car], 0.0), max(got[car] - aim[car], 0.0)
        groups += 1
        if last - first > 1:
            _route(net, part, np.int64(group[part[0]]), groups)  # type: ignore[arg-type]
        split = 0
        for k in range(len(part)):
            car = part[k]
            got[car] = aim[car] - lack[car] + wanted[car]
            lack[car] = wanted[car] = 0.0
            if group[car] == groups:
                part[k], part[split] = part[split], car
                split += 1
        if 0 < split < len(part):
            pending.append((first, first + split))
            pending.append((first + split, last))
