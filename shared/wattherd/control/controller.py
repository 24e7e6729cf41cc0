"""One area's controller: hears connectors, and decides the commands. It does no I/O."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from math import copysign

from wattherd.control.allocation_requests import Requester
from wattherd.control.ceilings import Ceilings, Outline
from wattherd.control.commands import Target, horizon, next_commands, release
from wattherd.control.connector_state import ConnectorState, Sent
from wattherd.control.fallbacks import Fallbacks
from wattherd.control.limits import Limits, MeteredBase
from wattherd.control.observations import Sample, observe
from wattherd.control.requested_power import Reason, RequestedPower, SteeredCar, requested_powers
from wattherd.control.sharing import AllocationRequest, share
from wattherd.control.ticks import Ticks
from wattherd.domain.settings.control import ControlSettings

GONE = "@"
"""Marks the key of a state that counts where a moved or retired charger used to be."""
_NEEDS_NOTHING = ("done", "full", "stopped")


@dataclass(frozen=True)
class Setpoint:
    kw: float
    reason: Reason


@dataclass(frozen=True)
class Decision:
    commands: dict[str, Sent]
    """Already recorded in the connectors' states. Store those, and only then send these."""
    setpoints: dict[str, Setpoint]
    """For each connector with a car."""
    overloaded: list[str]
    """Nodes where what connectors may draw does not fit yet."""
    settled: bool = False
    """No target waits for headroom that an acknowledgement would free."""


class Controller:
    def __init__(
        self,
        limits: Limits,
        settings: ControlSettings,
        stored: Mapping[str, ConnectorState],
        now: float,
    ) -> None:
        self.limits, self._settings = limits, settings
        self.states = _placed(limits, stored, now)
        self._fallbacks = Fallbacks(settings)
        self._handed_back = [id for id in limits.area.connectors if self.states[id].is_handed_back]
        self._release_by = now + settings.ack_timeout_s
        # By connector, from the last decision.
        self._cars: dict[str, SteeredCar] = {}
        self._asked: dict[str, RequestedPower] = {}
        self._requests: dict[str, AllocationRequest | None] = {}
        self._granted_kw: dict[str, float] = {}
        self._setpoints: dict[str, Setpoint] = {}
        self._outlines: dict[str, Outline] = {}
        self._changed_phases: set[str] = set()

    def hear_presence(self, id: str, at: float, session: str | None, started: float) -> None:
        state = self.states[id]
        if session != state.session:
            state = ConnectorState(state.charger, state.sent, session)
        if (started, at) != (state.session_start, state.proof_at):
            state = replace(state, session_start=started, proof_at=at)
        self.states[id] = state

    def hear_ack(
        self, id: str, epoch: int, seq: int, now: float, *, keeps_fallback: bool, waits: bool
    ) -> None:
        self.states[id] = self.states[id].acknowledge(
            epoch, seq, now, keeps_fallback=keeps_fallback, waits=waits
        )

    def hear_sample(self, id: str, sample: Sample) -> None:
        before = self.states[id]
        if sample.at > before.sampled_at:
            self.states[id] = observe(before, sample, self._settings.guard_s)
            if self.states[id].car_phases != before.car_phases:
                self._changed_phases.add(id)

    def decide(
        self,
        cars: Mapping[str, SteeredCar],
        now: float,
        epoch: int,
        metered: Mapping[str, MeteredBase] | None = None,
    ) -> Decision:
        """A round: every requested power is worked out anew, and every command checked.

        `cars` are by connector.
        """
        self._drop_gone(now)
        self._changed_phases.clear()
        self._cars, self._asked, self._requests, self._setpoints = {}, {}, {}, {}
        return self.react({id: cars.get(id) for id in self.states}, now, epoch, metered)

    def react(
        self,
        news: Mapping[str, SteeredCar | None],
        now: float,
        epoch: int,
        metered: Mapping[str, MeteredBase] | None = None,
    ) -> Decision:
        """What cannot wait for the next round, on the requested powers of the last.

        `news` has the car, or None, at each connector whose request has changed. It commands
        those, and all that must give way to them or to a lower limit. The safety rule is kept as
        in a round, since ceilings never depend on requests.
        """
        limits, settings = self.limits, self._settings
        news = {id: self._cars.get(id) for id in sorted(self._changed_phases)} | dict(news)
        self._changed_phases.clear()
        self._request_again(news, now)
        ticks = Ticks(now, horizon(self.states, now, settings), settings.guard_s)
        ceilings = Ceilings(limits, self.states, ticks, metered, self._outlines)
        self._outlines = ceilings.outlines
        giving_way = self._share(news, ceilings)
        targets = self._targets(dict.fromkeys((*news, *giving_way)), now)
        for id in self._handed_back:
            targets.pop(id, None)
        overloaded = [limits.nodes[node] for node in sorted(ceilings.overloaded_nodes())]
        commands, met = next_commands(limits, ceilings, self.states, targets, epoch, settings)
        # Its rating may never fit, so it waits only as long as the others need to give way.
        if not overloaded or now >= self._release_by:
            commands |= self._releases(now, epoch)
        for id, command in commands.items():
            self.states[id] = self.states[id].with_command(command, settings.guard_s)
        return Decision(commands, dict(self._setpoints), overloaded, settled=met and not overloaded)

    def _releases(self, now: float, epoch: int) -> dict[str, Sent]:
        def is_released(newest: Sent) -> bool:
            under_way = newest.acknowledged or now < newest.expires_at
            return under_way and newest.releases

        due = (id for id in self._handed_back if not is_released(self.states[id].newest))
        return {id: release(self.states[id], epoch, now, self._settings) for id in due}

    def _request_again(self, news: Mapping[str, SteeredCar | None], now: float) -> None:
        cars = {id: car for id, car in news.items() if car}
        for id in news.keys() - cars.keys():
            for by_connector in (self._cars, self._asked, self._setpoints):
                by_connector.pop(id, None)
        for id, car in cars.items():
            if (min_a := car.session.request.min_a or 0.0) != self.states[id].car_min_a:
                self.states[id] = replace(self.states[id], car_min_a=min_a)
        self._cars |= cars
        self._asked |= requested_powers(cars, self.states, now, self._settings)
        self._fallbacks.review(
            self.limits,
            {id: w.laxity_s for id, w in self._asked.items() if w.reason not in _NEEDS_NOTHING},
            {id for id, state in self.states.items() if state.at_rating},
            now,
        )

    def _share(self, renewed: Iterable[str], ceilings: Ceilings) -> list[str]:
        """Shares the headroom anew. Returns the connectors that get less than before."""
        requester = Requester(self.limits, ceilings.ticks, self._settings)
        for id in renewed:
            wanted, fallback_kw = self._asked.get(id), self._fallbacks.kw.get(id, 0.0)
            self._requests[id] = requester.request(
                self.states[id], wanted, fallback_kw, gone=GONE in id
            )
        requests = {id: request for id, request in self._requests.items() if request}
        headroom = ceilings.headroom[:, :, : requester.near].min(axis=2)
        before = self._granted_kw
        self._granted_kw = dict(
            zip(requests, share(headroom, list(requests.values())), strict=True)
        )
        return [id for id, kw in self._granted_kw.items() if kw < before.get(id, 0.0)]

    def _targets(self, ids: Collection[str], now: float) -> dict[str, Target]:
        """Most urgent first."""
        asked = {id: self._asked[id] for id in ids if id in self._asked}
        for id, wanted in asked.items():
            self._setpoints[id] = self._setpoint(id, wanted, self._granted_kw[id], now)
        most_urgent = sorted(asked, key=lambda id: (asked[id].priority, asked[id].laxity_s))
        fallback_kw = self._fallbacks.kw
        empty = (id for id in ids if id not in asked and id in fallback_kw)
        targets = {id: Target(self._setpoints[id].kw, fallback_kw[id]) for id in most_urgent}
        return targets | {id: Target(0.0, fallback_kw[id]) for id in empty}

    def _setpoint(self, id: str, wanted: RequestedPower, kw: float, now: float) -> Setpoint:
        reason = wanted.reason
        if self.states[id].out_of_reach(now, self._settings.ack_timeout_s):
            reason = "out-of-reach"
        elif kw < abs(wanted.firm_kw) - 0.05 and reason not in ("full", "asleep"):
            reason = "limit"
        elif kw and reason == "waiting":
            reason = "top-up"
        return Setpoint(copysign(kw, wanted.firm_kw) or 0.0, reason)

    def _drop_gone(self, now: float) -> None:
        for id in [id for id in self.states if GONE in id]:
            if max(c.expires_at for c in self.states[id].sent) + self._settings.guard_s < now:
                del self.states[id]


def _placed(
    limits: Limits, stored: Mapping[str, ConnectorState], now: float
) -> dict[str, ConnectorState]:
    """Each connector's state. One that has moved also counts at its old place for a while."""
    area = limits.area
    states = {id: ConnectorState(connector.charger) for id, connector in area.connectors.items()}
    for id, old in stored.items():
        if id in states:
            states[id] = replace(old, charger=states[id].charger)
        if id not in area.connectors or states[id].place != old.place:
            if old.charger.node not in area.nodes:
                old = replace(old, charger=old.charger.model_copy(update={"node": area.id}))
            if old.newest.releases:
                continue  # It was handed back, and has now left the fuse.
            states[id if GONE in id else f"{id}{GONE}{now:.0f}"] = old
    return states
