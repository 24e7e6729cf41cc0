"""Every connector's ceiling at every future instant, summed against the hard limits."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from math import inf
from typing import NamedTuple

import numpy as np

from wattherd.control.connector_state import Block, ConnectorState
from wattherd.control.limits import TOLERANCE, Limits, MeteredBase, loading
from wattherd.control.ticks import Steps, Ticks
from wattherd.domain.arrays import Bools, Floats
from wattherd.domain.grid import Charger


class Outline(NamedTuple):
    """A connector's ceiling, cached between decisions, since few connectors change."""

    state: ConnectorState
    since: float
    until: float
    """When one of its blocks runs out."""
    blocks: list[Block]
    kind: tuple[object, int | None, bool] | None
    """Its place, its phases and whether it discharges. None if its blocks differ in those."""
    steps: Steps

    @classmethod
    def of(cls, state: ConnectorState, ticks: Ticks) -> "Outline":
        blocks = [block for block in state.blocks(ticks.tick_s) if block.end > ticks.now]
        until = min([block.end for block in blocks], default=inf)
        ways = {(block.phases, block.kw < 0) for block in blocks} or {(None, False)}
        if len(ways) > 1:
            return cls(state, ticks.now, until, blocks, None, ())
        kind = (state.place, *ways.pop())
        return cls(state, ticks.now, until, blocks, kind, ticks.steps(blocks))


class Ceilings:
    def __init__(
        self,
        limits: Limits,
        states: Mapping[str, ConnectorState],
        ticks: Ticks,
        metered: Mapping[str, MeteredBase] | None = None,
        earlier: Mapping[str, Outline] = {},
    ) -> None:
        """`earlier` are the `outlines` of a decision before, which only save time."""
        self.ticks = ticks
        self._limits = limits
        self.headroom = limits.headroom(ticks.edges, metered)
        """[node, channel, tick]"""
        self.headroom[:, :, -1] = limits.least
        self.slack = self.headroom.copy()
        self.outlines: dict[str, Outline] = {}
        for id, state in states.items():
            if limits.above(state.charger):
                old = earlier.get(id)
                holds = old and old.state is state and old.since <= ticks.now < old.until
                self.outlines[id] = old if old and holds else Outline.of(state, ticks)
        self._rasters: dict[str, Floats] = {}
        self._count_everyone()

    def _count_everyone(self) -> None:
        """Connectors that load the same nodes in the same way are summed in one go."""
        alike: defaultdict[tuple[object, int | None, bool], list[Outline]] = defaultdict(list)
        for id, outline in self.outlines.items():
            if outline.kind:
                alike[outline.kind].append(outline)
            else:
                self._take(outline.state.charger, self._own(id))
        totals_kw = self.ticks.totals_kw([[o.steps for o in each] for each in alike.values()])
        for ((_, phases, discharge), each), kw in zip(alike.items(), totals_kw, strict=True):
            charger = each[0].state.charger
            self._take(charger, loading(charger, phases, discharge=discharge)[:, None] * kw)

    def _take(self, charger: Charger, load: Floats) -> None:
        for node in self._limits.above(charger):
            self.slack[node] -= load

    def _own(self, id: str) -> Floats:
        if id not in self._rasters:
            outline = self.outlines[id]
            self._rasters[id] = self.ticks.raster(outline.state.charger, outline.blocks)
        return self._rasters[id]

    def overloaded_nodes(self) -> set[int]:
        return set(np.flatnonzero((self.slack < -TOLERANCE).any(axis=(1, 2))).tolist())

    def overloaded_ticks(self, charger: Charger) -> Bools:
        """The ticks whose level would add to an overload above this charger."""
        if not self._limits.above(charger):
            return np.zeros(self.ticks.count, bool)
        over = self._slack_above(charger).min(axis=0) < -TOLERANCE
        return np.convolve(over, [1, 1, 1], "same") > 0

    def permitted_kw(self, id: str, charger: Charger, per_kw: Floats) -> Floats:
        """The highest level in each tick with which the ceilings fit."""
        if id not in self.outlines:
            return np.full(self.ticks.count, np.inf)
        loaded = per_kw > 0
        headroom = (self._own(id) + self._slack_above(charger))[loaded]
        level = (headroom / per_kw[loaded, None]).min(axis=0)
        permitted: Floats = level.copy()
        # A level counts from one guard time before its tick until one after.
        np.minimum(permitted[1:], level[:-1], out=permitted[1:])
        np.minimum(permitted[:-1], level[1:], out=permitted[:-1])
        return np.maximum(permitted, 0.0, out=permitted)

    def fits(self, id: str, charger: Charger, blocks: Iterable[Block]) -> bool:
        """Whether the ceilings fit with these blocks, wherever those draw anything."""
        if id not in self.outlines:
            return True
        headroom = np.maximum(self._own(id) + self._slack_above(charger), 0.0)
        return bool((self.ticks.raster(charger, blocks) <= headroom + TOLERANCE).all())

    def add(self, id: str, charger: Charger, blocks: Iterable[Block]) -> None:
        if id in self.outlines:
            own = self._own(id)
            raised = self._rasters[id] = np.maximum(own, self.ticks.raster(charger, blocks))
            self._take(charger, raised - own)

    def _slack_above(self, charger: Charger) -> Floats:
        nodes = self._limits.above(charger)
        slack: Floats = self.slack[nodes[0]] if len(nodes) == 1 else self.slack[nodes].min(axis=0)
        return slack
