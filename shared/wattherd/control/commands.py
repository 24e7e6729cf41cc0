"""Moves each connector towards its target, as far as the ceilings allow.

A command has up to three levels: what is free now, the target from when the reductions that free
headroom for it have taken effect, and at most the fallback from when those reductions run out.
"""

from bisect import bisect_left
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from wattherd.control.ceilings import Ceilings
from wattherd.control.connector_state import ConnectorState, Schedule, Sent
from wattherd.control.limits import Limits, loading
from wattherd.control.sharing import usable
from wattherd.control.ticks import Ticks
from wattherd.domain.arrays import Floats
from wattherd.domain.settings.control import ControlSettings

# A reduction counts for a guard time after its acknowledgement and a raise for one before its
# start; each is rounded outwards.
HANDOVER_TICKS = 3
_SAME_KW = 0.015


class Target(NamedTuple):
    kw: float
    fallback_kw: float


class _Rest(NamedTuple):
    """What a command says for when its schedule does not apply."""

    fallback_kw: float
    start_wait_s: float


def near_window_s(settings: ControlSettings) -> float:
    """How far ahead the commands in force must match the targets."""
    return settings.renew_before_s + HANDOVER_TICKS * settings.guard_s


def horizon(states: Mapping[str, ConnectorState], now: float, settings: ControlSettings) -> float:
    """When new commands expire: never before an earlier one would have reached its fallback."""
    sent = [command for state in states.values() for command in state.sent]
    longest_s = max([settings.command_lifetime_s] + [command.start_wait_s for command in sent])
    return max([now + longest_s] + [command.expires_at for command in sent])


def next_commands(
    limits: Limits,
    ceilings: Ceilings,
    states: Mapping[str, ConnectorState],
    targets: Mapping[str, Target],
    epoch: int,
    settings: ControlSettings,
) -> tuple[dict[str, Sent], bool]:
    """The commands to store and then send, and whether they meet every target.

    Targets come most urgent first.
    """
    writer = _Writer(ceilings, epoch, settings)
    overloaded = ceilings.overloaded_nodes()
    # Fallbacks get their headroom first, or renewed raises could keep it from them.
    rests = {
        id: writer.rest(id, states[id], target)
        for id, target in targets.items()
        if not writer.is_settled(states[id], states[id].newest, target)
        or (states[id].session and overloaded.intersection(limits.above(states[id].charger)))
    }
    commands = {}
    for id, rest in rests.items():
        state, kw = states[id], targets[id].kw
        schedule = writer.schedule(id, state, kw, rest.fallback_kw) if state.session else ()
        command = writer.command(state, rest, schedule)
        if writer.improves(state, command, kw):
            ceilings.add(id, state.charger, state.blocks(settings.guard_s, (command,)))
            commands[id] = command
    newest = ((id, commands.get(id, states[id].newest)) for id in rests)
    return commands, all(writer.is_settled(states[id], sent, targets[id]) for id, sent in newest)


def release(state: ConnectorState, epoch: int, now: float, settings: ControlSettings) -> Sent:
    """The last command to a charger that is handed back: its rating, with no wait."""
    expires_at = now + settings.command_lifetime_s
    seq, rating_kw = state.newest.seq + 1, state.charger.max_kw
    return Sent(epoch, seq, now, None, (), expires_at, rating_kw, start_wait_s=0.0)


class _Writer:
    def __init__(self, ceilings: Ceilings, epoch: int, settings: ControlSettings) -> None:
        self._ceilings, self._epoch, self._settings = ceilings, epoch, settings
        self._ticks: Ticks = ceilings.ticks
        self._now = now = self._ticks.now
        self._near = self._ticks.floor(now + near_window_s(settings))
        self._last = self._ticks.count - 3
        self._edges: list[float] = self._ticks.edges.tolist()
        # Pauses are renewed early, since no raise can outlast them.
        early_s = min(settings.start_wait_s, settings.command_lifetime_s / 2)
        self._renew_pauses_by = now + max(early_s, near_window_s(settings))

    def is_settled(self, state: ConnectorState, newest: Sent, target: Target) -> bool:
        if self._is_outdated(state, newest, target.fallback_kw, self._settings.start_wait_s):
            return False
        if state.session is None:
            return True
        until = self._edges[self._near]
        levels = [kw for start, end, kw in newest.periods() if end > self._now and start < until]
        if newest.expires_at < until:
            levels.append(newest.fallback_kw)
        on_target = all(abs(kw - target.kw) < _SAME_KW for kw in levels)
        return on_target and not self._pause_runs_out(newest, target.kw)

    def rest(self, id: str, state: ConnectorState, target: Target) -> _Rest:
        """The wanted fallback and wait if they fit, or else no more than it has."""
        wanted = no_raise = _Rest(target.fallback_kw, self._settings.start_wait_s)
        for command in state.in_force:
            if not command.is_unknown:
                no_raise = _Rest(
                    min(no_raise.fallback_kw, command.fallback_kw),
                    max(no_raise.start_wait_s, command.start_wait_s),
                )
        if no_raise == wanted:
            return wanted
        resting = state.blocks(self._settings.guard_s, (self.command(state, wanted, ()),))
        fits = self._ceilings.fits(id, state.charger, resting)
        # Even if it must wait, nobody else may take this headroom.
        self._ceilings.add(id, state.charger, resting)
        return wanted if fits else no_raise

    def command(self, state: ConnectorState, rest: _Rest, schedule: Schedule) -> Sent:
        newest = state.newest
        return Sent(
            epoch=self._epoch,
            seq=newest.seq + 1,
            sent_at=self._now,
            session=state.session,
            schedule=schedule,
            expires_at=self._edges[self._last],
            fallback_kw=rest.fallback_kw,
            start_wait_s=rest.start_wait_s,
            phases=state.car_phases,
            keeps_fallback=newest.is_unknown or newest.keeps_fallback,
            waits=newest.is_unknown or newest.waits,
        )

    def schedule(
        self, id: str, state: ConnectorState, target_kw: float, fallback_kw: float
    ) -> Schedule:
        if not target_kw:
            return ((self._now, 0.0),)
        levels, min_kw = self._allowed_kw(id, state, target_kw, fallback_kw), state.least_kw
        main_kw = usable(min(levels[HANDOVER_TICKS : HANDOVER_TICKS + 2]), min_kw)
        short = [tick for tick, kw in enumerate(levels) if kw < main_kw - 1e-6]
        middle = bisect_left(short, HANDOVER_TICKS)
        start = short[middle - 1] + 1 if middle else 0
        periods = [(start, main_kw)]
        if start:
            periods.insert(0, (0, usable(min(levels[:start]), min_kw)))
        if middle < len(short):
            periods.append((short[middle], usable(min(levels[short[middle] :]), min_kw)))
        sign = -1 if target_kw < 0 else 1
        return tuple((max(self._now, self._edges[at]), sign * kw or 0.0) for at, kw in periods)

    def _allowed_kw(
        self, id: str, state: ConnectorState, target_kw: float, fallback_kw: float
    ) -> list[float]:
        """By tick, how much of the target a new command may give."""
        charger, discharge = state.charger, target_kw < 0
        phases = state.car_phases or charger.phases
        per_kw = loading(charger, phases, discharge=discharge)
        permitted = self._ceilings.permitted_kw(id, charger, per_kw)
        if not discharge and permitted.min() < target_kw:
            # Keeping what it surely has is no raise. Near at hand an overload is shed by the
            # targets, which pause no more cars than they must; further on, by the fallbacks.
            kept = self._surely_has_kw(state, phases)
            resting_kw = fallback_kw * phases / charger.phases
            kept[self._near :] = np.minimum(kept[self._near :], resting_kw)
            permitted = np.maximum(permitted, kept)
        levels = np.minimum(permitted[: self._last], abs(target_kw)) + 1e-9
        if discharge:
            # Nothing but its end stops a discharge if we fall silent.
            levels[self._ticks.floor(self._now + self._settings.start_wait_s) :] = 0.0
        allowed: list[float] = levels.tolist()
        return allowed

    def improves(self, state: ConnectorState, command: Sent, target_kw: float) -> bool:
        if self._is_outdated(state, state.newest, command.fallback_kw, command.start_wait_s):
            return True
        if state.session is None:
            return False
        if self._pause_runs_out(state.newest, target_kw):
            return True
        old, near = self._levels(state.newest), slice(0, self._near)
        low, high = min(target_kw, 0.0) - _SAME_KW, max(target_kw, 0.0) + _SAME_KW
        if not all(low <= kw <= high for kw in old[near].tolist()):
            return True
        new = self._levels(command)
        if np.abs(new[near]).sum() > np.abs(old[near]).sum() + _SAME_KW * self._near:
            return True
        # What is left to gain is an end to an overload that lies further ahead.
        excess = np.abs(old) > np.maximum(np.abs(new), command.fallback_kw) + _SAME_KW
        return bool((excess & self._ceilings.overloaded_ticks(state.charger)).any())

    def _surely_has_kw(self, state: ConnectorState, phases: int) -> Floats:
        """By tick, the least that any command that may be in force allows on `phases`."""
        charger, ticks = state.charger, self._ticks
        least = np.full(ticks.count, charger.most_kw(phases))
        for command in state.in_force:
            if command.is_unknown:
                continue
            levels = np.full(ticks.count, command.fallback_kw * phases / charger.phases)
            if command.session == state.session:
                used = command.phases or charger.phases
                for start, end, kw in command.periods():
                    same_current_kw = max(kw, 0.0) * phases / used if phases <= used else 0.0
                    levels[ticks.floor(start) : ticks.ceil(end)] = same_current_kw
            elif command.waits:
                started = max(state.session_start, state.proof_at)
                levels[: ticks.ceil(started + command.start_wait_s)] = 0.0
            np.minimum(least, levels, out=least)
        return least

    def _is_outdated(
        self, state: ConnectorState, newest: Sent, fallback_kw: float, wait_s: float
    ) -> bool:
        in_force = (newest.session, newest.fallback_kw, newest.start_wait_s, newest.phases)
        lost = not newest.acknowledged and newest.expires_at <= self._now
        return lost or in_force != (state.session, fallback_kw, wait_s, state.car_phases)

    def _pause_runs_out(self, command: Sent, target_kw: float) -> bool:
        below_fallback = target_kw < command.fallback_kw - _SAME_KW
        return below_fallback and command.expires_at < self._renew_pauses_by

    def _levels(self, command: Sent) -> Floats:
        levels = np.full(self._ticks.count, command.fallback_kw)
        for start, end, kw in command.periods():
            levels[self._ticks.floor(start) : self._ticks.ceil(end)] = kw
        return levels
