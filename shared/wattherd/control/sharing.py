"""Shares the headroom under the hard limits among connectors, for the present moment."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

from wattherd.domain.arrays import Floats

STEP_KW = 0.01
_WORTH_STARTING_KW = 0.2


class Priority(IntEnum):
    BOOST = 0
    PROBE = 1
    PLANNED = 2
    UNPLANNED = 3
    SPARE = 4


@dataclass(slots=True, eq=False)
class AllocationRequest:
    nodes: Sequence[int]
    loading: Floats
    min_kw: float
    firm_kw: float
    """Asked at `priority`."""
    most_kw: float
    """What it would take if there is headroom to spare."""
    priority: Priority
    rank: float = 0.0
    """Within a priority, the lowest goes first."""
    held: Floats | None = None
    """By channel: what it counts at whatever it is told, so using that costs the others nothing."""
    offer_kw: float = 0.0
    """More than it has been seen to take, for headroom that nobody else can use."""
    running: bool = False

    def is_like(self, other: "AllocationRequest") -> bool:
        return bool((self.loading == other.loading).all())


def usable(kw: float, min_kw: float) -> float:
    """Round down to a power that can be commanded: 0, or at least the minimum."""
    if kw < min_kw - 1e-6:
        return 0.0
    return max(min_kw, round(math.floor(kw / STEP_KW + 1e-6) * STEP_KW, 2))


class Budget:
    """The headroom that is left while requests are granted."""

    def __init__(self, headroom: Floats, requests: Sequence[AllocationRequest]) -> None:
        self._requests = requests
        self._left: list[list[float]] = headroom.tolist()
        self.granted_kw = [0.0] * len(requests)
        self._found_no_giver: set[object] = set()
        limited = [[c for c, left in enumerate(node) if left < math.inf] for node in self._left]
        # For each request: (node, channel, load of one kW, load held) wherever a limit applies.
        self._loads: list[list[tuple[int, int, float, float]]] = []
        nothing = [0.0] * headroom.shape[1]
        for request in requests:
            per_kw = request.loading.tolist()
            held = nothing if request.held is None else request.held.tolist()
            loads = []
            for node in request.nodes:
                for channel in limited[node]:
                    self._left[node][channel] -= held[channel]
                    if per_kw[channel]:
                        loads.append((node, channel, per_kw[channel], held[channel]))
            self._loads.append(loads)

    def raise_to(self, index: int, kw: float) -> None:
        """Grant as much of `kw` as fits, or nothing more if that is under the minimum."""
        before = self.granted_kw[index]
        if kw <= before:
            return
        kw = usable(self._fitting_kw(index, kw), self._requests[index].min_kw)
        if kw > before:
            self._grant(index, kw)

    def squeeze_in(self, index: int) -> None:
        """Start a paused car on headroom under its minimum, by slowing a car that loads alike."""
        request, free_kw = (
            self._requests[index],
            self._fitting_kw(index, self._requests[index].min_kw),
        )
        # Asking every car again for each request of a kind would take quadratic time.
        kind = (*self._loads[index], request.min_kw, request.loading.tobytes())
        if free_kw < _WORTH_STARTING_KW or kind in self._found_no_giver:
            return
        for other, before in enumerate(self.granted_kw):
            giver = self._requests[other]
            after = usable(before - (request.min_kw - free_kw), giver.min_kw)
            if before and after and giver.priority >= Priority.PLANNED and request.is_like(giver):
                self._grant(other, after)
                self.raise_to(index, request.min_kw)
                if self.granted_kw[index]:
                    self._found_no_giver.clear()
                    return
                self._grant(other, before)
        self._found_no_giver.add(kind)

    def _fitting_kw(self, index: int, kw: float) -> float:
        before = self.granted_kw[index]
        for node, channel, per_kw, held in self._loads[index]:
            kw = min(kw, (self._left[node][channel] + max(held, before * per_kw)) / per_kw)
        return kw

    def _grant(self, index: int, kw: float) -> None:
        before, self.granted_kw[index] = self.granted_kw[index], kw
        for node, channel, per_kw, held in self._loads[index]:
            self._left[node][channel] -= max(held, kw * per_kw) - max(held, before * per_kw)


def _spare_running_cars(
    budget: Budget, requests: Sequence[AllocationRequest], order: list[int]
) -> None:
    """Probes may slow any car, but only the first may stop one, however many plug in at once."""
    if probes := [index for index in order if requests[index].priority is Priority.PROBE]:
        running = (
            i for i in order if requests[i].running and requests[i].priority is Priority.PLANNED
        )
        for index in (probes[0], *running):
            budget.raise_to(index, min(requests[index].most_kw, requests[index].min_kw))


def share(headroom: Floats, requests: Sequence[AllocationRequest]) -> list[float]:
    """The kW for each request. Within a priority, cars are slowed before any is paused."""
    budget = Budget(headroom, requests)
    order = sorted(range(len(requests)), key=lambda index: requests[index].rank)
    for priority in Priority:
        if priority is Priority.PROBE:
            _spare_running_cars(budget, requests, order)
        if spare := priority is Priority.SPARE:
            asked = [(i, requests[i].most_kw) for i in order if requests[i].most_kw]
        else:
            asked = [(i, requests[i].firm_kw) for i in order if requests[i].priority is priority]
        for index, kw in asked:
            if spare and requests[index].priority is not priority:
                # It has what it was due. Starting yet more cars on the rest would gain nothing.
                budget.raise_to(index, kw if budget.granted_kw[index] else 0.0)
            else:
                budget.raise_to(index, min(kw, requests[index].min_kw))
        for index, kw in asked:
            budget.raise_to(index, kw)
    for index in order:
        if not budget.granted_kw[index] and requests[index].most_kw >= requests[index].min_kw > 0:
            budget.squeeze_in(index)
    for index in order:
        budget.raise_to(index, requests[index].offer_kw)
    return budget.granted_kw
