"""One area's controller: hears connectors, and decides the commands. It does no I/O."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from wattherd.control.ceilings import Ceilings, Ticks
from wattherd.control.commands import Target, horizon, near_window_s, next_commands
from wattherd.control.fallbacks import Fallbacks
from wattherd.control.limits import Limits, MeteredBase, loading
from wattherd.control.observations import Sample, observe
from wattherd.control.outlet import Block, Outlet, Sent
from wattherd.control.sharing import Claim, Priority, share
from wattherd.control.wishes import Car, Reason, Wish, wishes
from wattherd.domain.arrays import Floats
from wattherd.domain.settings.control import ControlSettings

GONE = "@"
"""Marks the key of an outlet that counts where a moved or retired charger used to be."""


@dataclass(frozen=True)
class Verdict:
    kw: float
    reason: Reason


@dataclass(frozen=True)
class Decision:
    commands: dict[str, Sent]
    """Already recorded in the outlets. Store those, and only then send these."""
    verdicts: dict[str, Verdict]
    """For each connector with a car."""
    overloaded: list[str]
    """Nodes where what connectors may draw does not fit yet."""
    settled: bool = False
    """No target waits for room that an acknowledgement would free."""


class Controller:
    def __init__(
        self, limits: Limits, settings: ControlSettings, stored: Mapping[str, Outlet], now: float
    ) -> None:
        self.limits, self._settings = limits, settings
        self.outlets = _placed(limits, stored, now)
        self._fallbacks = Fallbacks(settings)

    def hear_presence(self, id: str, at: float, session: str | None, started: float) -> None:
        outlet = self.outlets[id]
        if session != outlet.session:
            outlet = Outlet(outlet.charger, outlet.sent, session)
        if (started, at) != (outlet.session_start, outlet.proof_at):
            outlet = replace(outlet, session_start=started, proof_at=at)
        self.outlets[id] = outlet

    def hear_ack(
        self, id: str, epoch: int, seq: int, now: float, *, keeps_fallback: bool, waits: bool
    ) -> None:
        outlet = self.outlets[id]
        self.outlets[id] = outlet.acknowledge(
            epoch, seq, now, keeps_fallback=keeps_fallback, waits=waits
        )

    def hear_sample(self, id: str, sample: Sample) -> None:
        if sample.at > self.outlets[id].sampled_at:
            self.outlets[id] = observe(self.outlets[id], sample, self._settings.guard_s)

    def decide(
        self,
        cars: Mapping[str, Car],
        now: float,
        epoch: int,
        metered: Mapping[str, MeteredBase] | None = None,
    ) -> Decision:
        """`cars` are by connector."""
        settings = self._settings
        self._drop_gone(now)
        for id, car in cars.items():
            if (min_a := car.session.request.min_a or 0.0) != self.outlets[id].car_min_a:
                self.outlets[id] = replace(self.outlets[id], car_min_a=min_a)
        wished = wishes(cars, self.outlets, now, settings)
        needy = (id for id, w in wished.items() if w.reason not in ("done", "full", "stopped"))
        self._fallbacks.review(
            self.limits,
            {id: wished[id].laxity_s for id in needy},
            {id for id, outlet in self.outlets.items() if outlet.at_rating},
            now,
        )
        ticks = Ticks(now, horizon(self.outlets, now, settings), settings.guard_s)
        ceilings = Ceilings(self.limits, self.outlets, ticks, metered)
        near = ticks.floor(now + near_window_s(settings)) + 1

        claims = {
            id: claim
            for id in self.outlets
            if (claim := self._claim(id, wished.get(id), ticks, near))
        }
        room = ceilings.room[:, :, :near].min(axis=2)
        granted = dict(zip(claims, share(room, list(claims.values())), strict=True))
        verdicts = {id: self._verdict(id, w, granted[id], now) for id, w in wished.items()}
        most_urgent = sorted(wished, key=lambda id: (wished[id].priority, wished[id].laxity_s))
        targets = {
            id: Target(verdicts[id].kw if id in verdicts else 0.0, self._fallbacks.kw[id])
            for id in (*most_urgent, *self.limits.area.connectors)
        }
        overloaded = [self.limits.nodes[node] for node in sorted(ceilings.overloaded_nodes())]
        commands, met = next_commands(self.limits, ceilings, self.outlets, targets, epoch, settings)
        for id, command in commands.items():
            self.outlets[id] = self.outlets[id].with_command(command, settings.guard_s)
        return Decision(commands, verdicts, overloaded, settled=met and not overloaded)

    def _claim(self, id: str, wanted: Wish | None, ticks: Ticks, near: int) -> Claim | None:
        outlet, now = self.outlets[id], ticks.now
        charger, nodes = outlet.charger, self.limits.above(outlet.charger)
        unreachable = GONE in id or outlet.out_of_reach(now, self._settings.ack_timeout_s)
        held = self._held(outlet, ticks, near, unreachable) if nodes else None
        if wanted is None:
            return None if held is None else Claim(nodes, held, 0, 0, 0, Priority.SPARE, held=held)
        firm_kw, most_kw, offer_kw = abs(wanted.firm_kw), abs(wanted.most_kw), wanted.offer_kw
        if unreachable:
            # Renewing more for it would keep room from the others for ever.
            resting_kw = charger.max_kw if outlet.at_rating else self._fallbacks.kw[id]
            most_kw, offer_kw = min(most_kw, resting_kw) if wanted.firm_kw > 0 else 0.0, 0.0
        # A car keeps its place, and then its power, until another is clearly more urgent.
        share_in_use = abs(outlet.level_kw(now, self._settings.guard_s)) / charger.max_kw
        head_start_s = self._settings.rotation_s * (1 + share_in_use) if share_in_use else 0.0
        return Claim(
            nodes,
            loading(charger, outlet.car_phases, discharge=wanted.firm_kw < 0),
            outlet.least_kw,
            min(firm_kw, most_kw),
            most_kw,
            wanted.priority,
            wanted.laxity_s - head_start_s,
            held,
            offer_kw,
        )

    def _held(self, outlet: Outlet, ticks: Ticks, near: int, unreachable: bool) -> Floats | None:
        """What it counts at in the near window, whatever we tell it now."""
        guard_s, until = self._settings.guard_s, ticks.edges[near]
        if unreachable or outlet.at_rating:
            blocks = list(outlet.blocks(guard_s))
        else:
            # A new command moves the expiry, but not the proof.
            newest = outlet.newest
            start = outlet.proof_at + newest.start_wait_s - guard_s if newest.waits else -inf
            blocks = [Block(start, inf, newest.fallback_kw), Block(-inf, inf, outlet.overdraw_kw)]
        blocks = [block for block in blocks if block.kw and block.start < until]
        if not blocks:
            return None
        held: Floats = ticks.raster(outlet.charger, blocks)[:, :near].max(axis=1)
        return held

    def _verdict(self, id: str, wanted: Wish, kw: float, now: float) -> Verdict:
        reason = wanted.reason
        if self.outlets[id].out_of_reach(now, self._settings.ack_timeout_s):
            reason = "out-of-reach"
        elif kw < abs(wanted.firm_kw) - 0.05 and reason not in ("full", "asleep"):
            reason = "limit"
        elif kw and reason == "waiting":
            reason = "top-up"
        return Verdict(float(np.copysign(kw, wanted.firm_kw)) or 0.0, reason)

    def _drop_gone(self, now: float) -> None:
        for id in [id for id in self.outlets if GONE in id]:
            if max(c.expires_at for c in self.outlets[id].sent) + self._settings.guard_s < now:
                del self.outlets[id]


def _placed(limits: Limits, stored: Mapping[str, Outlet], now: float) -> dict[str, Outlet]:
    """An outlet for each connector. One that has moved also counts at its old place for a while."""
    area = limits.area
    outlets = {id: Outlet(connector.charger) for id, connector in area.connectors.items()}
    for id, old in stored.items():
        if id in outlets:
            outlets[id] = replace(old, charger=outlets[id].charger)
        if id not in area.connectors or outlets[id].place != old.place:
            if old.charger.node not in area.nodes:
                old = replace(old, charger=old.charger.model_copy(update={"node": area.id}))
            outlets[id if GONE in id else f"{id}{GONE}{now:.0f}"] = old
    return outlets
