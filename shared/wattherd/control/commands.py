"""Moves each connector towards its target, as far as the ceilings allow.

A command has up to three levels: what is free now, the target from when the reductions that make
room for it have taken effect, and at most the fallback from when those reductions run out.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from wattherd.control.ceilings import Ceilings, Ticks
from wattherd.control.limits import Limits, loading
from wattherd.control.outlet import UNKNOWN, Outlet, Sent
from wattherd.control.sharing import usable
from wattherd.domain.arrays import Floats
from wattherd.domain.settings.control import ControlSettings

# A reduction counts for a guard time after its acknowledgement and a raise for one before its
# start; each is rounded outwards.
HANDOVER_TICKS = 3
_SAME_KW = 0.015


@dataclass(frozen=True)
class Target:
    kw: float
    fallback_kw: float


def near_window_s(settings: ControlSettings) -> float:
    """How far ahead the commands in force must match the targets."""
    return settings.renew_before_s + HANDOVER_TICKS * settings.guard_s


def horizon(outlets: Mapping[str, Outlet], now: float, settings: ControlSettings) -> float:
    """When new commands expire: never before an earlier one would have reached its fallback."""
    promised = (
        max(command.expires_at, now + command.start_wait_s)
        for outlet in outlets.values()
        for command in outlet.sent
    )
    return max(now + settings.command_lifetime_s, max(promised, default=0.0))


def next_commands(
    limits: Limits,
    ceilings: Ceilings,
    outlets: Mapping[str, Outlet],
    targets: Mapping[str, Target],
    epoch: int,
    settings: ControlSettings,
) -> tuple[dict[str, Sent], bool]:
    """The commands to store and then send, and whether they meet every target.

    Targets come most urgent first.
    """
    writer = _Writer(ceilings, epoch, settings)
    overloaded = ceilings.overloaded_nodes()
    # Fallbacks take their room first, so that renewed raises cannot keep it from them.
    drafts = {
        id: writer.draft(id, outlets[id], target)
        for id, target in targets.items()
        if not writer.is_settled(outlets[id], target)
        or (outlets[id].session and overloaded.intersection(limits.above(outlets[id].charger)))
    }
    commands = {}
    for id, draft in drafts.items():
        outlet = outlets[id]
        command = writer.schedule(id, outlet, draft, targets[id].kw) if outlet.session else draft
        if writer.improves(outlet, command, targets[id].kw):
            ceilings.add(id, outlet.charger, outlet.blocks(settings.guard_s, (command,)))
            commands[id] = command
    newest = {
        id: replace(outlets[id], sent=(commands.get(id, outlets[id].newest),)) for id in drafts
    }
    return commands, all(writer.is_settled(outlet, targets[id]) for id, outlet in newest.items())


class _Writer:
    def __init__(self, ceilings: Ceilings, epoch: int, settings: ControlSettings) -> None:
        self._ceilings, self._epoch, self._settings = ceilings, epoch, settings
        self._ticks: Ticks = ceilings.ticks
        self._now = now = self._ticks.now
        self._near = self._ticks.floor(now + near_window_s(settings))
        self._last = self._ticks.count - 3
        # Pauses are renewed early, since no raise can outlast them.
        early_s = min(settings.start_wait_s, settings.command_lifetime_s / 2)
        self._renew_pauses_by = now + max(early_s, near_window_s(settings))

    def is_settled(self, outlet: Outlet, target: Target) -> bool:
        newest = outlet.newest
        if self._is_outdated(outlet, target.fallback_kw, self._settings.start_wait_s):
            return False
        if outlet.session is None:
            return True
        until = self._ticks.edges[self._near]
        levels = [kw for start, end, kw in newest.periods() if end > self._now and start < until]
        if newest.expires_at < until:
            levels.append(newest.fallback_kw)
        on_target = all(abs(kw - target.kw) < _SAME_KW for kw in levels)
        return on_target and not self._pause_runs_out(newest, target.kw)

    def draft(self, id: str, outlet: Outlet, target: Target) -> Sent:
        """A command with no schedule yet, and the wanted fallback if that fits."""
        newest, charger, guard_s = outlet.newest, outlet.charger, self._settings.guard_s
        first = newest == UNKNOWN
        draft = Sent(
            epoch=self._epoch,
            seq=newest.seq + 1,
            sent_at=self._now,
            session=outlet.session,
            schedule=(),
            expires_at=float(self._ticks.edges[self._last]),
            fallback_kw=target.fallback_kw,
            start_wait_s=self._settings.start_wait_s,
            phases=outlet.car_phases,
            keeps_fallback=first or newest.keeps_fallback,
            waits=first or newest.waits,
        )
        kept = [command for command in outlet.in_force if command != UNKNOWN]
        no_raise = replace(
            draft,
            fallback_kw=min(command.fallback_kw for command in (draft, *kept)),
            start_wait_s=max(command.start_wait_s for command in (draft, *kept)),
        )
        if no_raise == draft:
            return draft
        resting = list(outlet.blocks(guard_s, (draft,)))
        fits = self._ceilings.fits(id, charger, resting)
        # Even if it must wait, nobody else may take this room.
        self._ceilings.add(id, charger, resting)
        return draft if fits else no_raise

    def schedule(self, id: str, outlet: Outlet, draft: Sent, target_kw: float) -> Sent:
        if not target_kw:
            return replace(draft, schedule=((self._now, 0.0),))
        charger, discharge = outlet.charger, target_kw < 0
        per_kw = loading(charger, draft.phases, discharge=discharge)
        min_kw = outlet.least_kw
        permitted = self._ceilings.permitted_kw(id, charger, per_kw)
        if not discharge and permitted.min() < target_kw:
            # Keeping what it surely has is no raise. Near at hand an overload is shed by the
            # targets, which pause no more cars than they must; further on, by the fallbacks.
            kept = self._surely_has_kw(outlet, draft.phases or charger.phases)
            resting_kw = draft.fallback_kw * (draft.phases or charger.phases) / charger.phases
            kept[self._near :] = np.minimum(kept[self._near :], resting_kw)
            permitted = np.maximum(permitted, kept)
        levels = np.minimum(permitted[: self._last], abs(target_kw)) + 1e-9
        if discharge:
            # Nothing but its end stops a discharge if we fall silent.
            levels[self._ticks.floor(self._now + self._settings.start_wait_s) :] = 0.0

        main_kw = usable(float(levels[HANDOVER_TICKS : HANDOVER_TICKS + 2].min()), min_kw)
        short = np.flatnonzero(levels < main_kw - 1e-6) if main_kw else np.empty(0, np.int64)
        start = int(short[short < HANDOVER_TICKS].max(initial=-1)) + 1
        end = int(short[short >= HANDOVER_TICKS].min(initial=self._last))
        periods = [(start, main_kw)]
        if start:
            periods.insert(0, (0, usable(float(levels[:start].min()), min_kw)))
        if end < self._last:
            periods.append((end, usable(float(levels[end:].min()), min_kw)))
        sign = -1 if discharge else 1
        edges = self._ticks.edges
        schedule = ((max(self._now, float(edges[at])), sign * kw or 0.0) for at, kw in periods)
        return replace(draft, schedule=tuple(schedule))

    def improves(self, outlet: Outlet, command: Sent, target_kw: float) -> bool:
        if self._is_outdated(outlet, command.fallback_kw, command.start_wait_s):
            return True
        if outlet.session is None:
            return False
        if self._pause_runs_out(outlet.newest, target_kw):
            return True
        old, new = self._levels(outlet.newest), self._levels(command)
        near = slice(0, self._near)
        low, high = min(target_kw, 0.0) - _SAME_KW, max(target_kw, 0.0) + _SAME_KW
        if ((old[near] < low) | (old[near] > high)).any():
            return True
        if np.abs(new[near]).sum() > np.abs(old[near]).sum() + _SAME_KW * self._near:
            return True
        # What is left to gain is an end to an overload that lies further ahead.
        excess = np.abs(old) > np.maximum(np.abs(new), command.fallback_kw) + _SAME_KW
        return bool((excess & self._ceilings.overloaded_ticks(outlet.charger)).any())

    def _surely_has_kw(self, outlet: Outlet, phases: int) -> Floats:
        """By tick, the least that any command that may be in force allows on `phases`."""
        charger, ticks = outlet.charger, self._ticks
        least = np.full(ticks.count, charger.most_kw(phases))
        for command in outlet.in_force:
            if command == UNKNOWN:
                continue
            levels = np.full(ticks.count, command.fallback_kw * phases / charger.phases)
            if command.session == outlet.session:
                used = command.phases or charger.phases
                for start, end, kw in command.periods():
                    same_current_kw = max(kw, 0.0) * phases / used if phases <= used else 0.0
                    levels[ticks.floor(start) : ticks.ceil(end)] = same_current_kw
            elif command.waits:
                started = max(outlet.session_start, outlet.proof_at)
                levels[: ticks.ceil(started + command.start_wait_s)] = 0.0
            np.minimum(least, levels, out=least)
        return least

    def _is_outdated(self, outlet: Outlet, fallback_kw: float, start_wait_s: float) -> bool:
        newest = outlet.newest
        in_force = (newest.session, newest.fallback_kw, newest.start_wait_s, newest.phases)
        lost = not newest.acknowledged and newest.expires_at <= self._now
        return lost or in_force != (outlet.session, fallback_kw, start_wait_s, outlet.car_phases)

    def _pause_runs_out(self, command: Sent, target_kw: float) -> bool:
        below_fallback = target_kw < command.fallback_kw - _SAME_KW
        return below_fallback and command.expires_at < self._renew_pauses_by

    def _levels(self, command: Sent) -> Floats:
        levels = np.full(self._ticks.count, command.fallback_kw)
        for start, end, kw in command.periods():
            levels[self._ticks.floor(start) : self._ticks.ceil(end)] = kw
        return levels
