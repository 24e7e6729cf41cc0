"""Puts one command in force on one connector, in a form that the charger accepts."""

import asyncio
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from wattherd.domain.settings.ocpp import DefaultProfile, RateUnit
from wattherd.runtime.messages import Command
from wattherd.runtime.store.connection import STORE_ERRORS
from wattherd.runtime.store.transactions import Transaction
from wattherd_gateway import limits, profiles
from wattherd_gateway.connector import Connector
from wattherd_gateway.dialect import Dialect
from wattherd_gateway.fields import CallError
from wattherd_gateway.limits import Default, Scale, Timeline
from wattherd_gateway.link import NoAnswerError
from wattherd_gateway.profiles import DISCHARGE_IDS, SCHEDULE_IDS, Profile, Style

RAISE_BURST = 4
DEFAULT_RETRY_S = 600.0
JUST_STARTED_S = 30.0
EARLY_RETRIES_S = (0.25, 1.0)
"""A charger may need a moment to take in a transaction before it accepts a profile for it."""


class RefusedError(Exception):
    """The command is not in force, and the charger has said so."""


class Outcome(NamedTuple):
    keeps_fallback: bool
    waits: bool
    unfinished: bool
    """Less than commanded is in force, and a later write will make up for it."""


class Writer:
    def __init__(self, dialect: Dialect, connector: Connector) -> None:
        self._dialect, self._connector = dialect, connector
        self._station, self._hub = dialect.station, dialect.hub
        self._default_refused_at = -math.inf
        self._raises_paid_until = -math.inf

    def forget(self) -> None:
        """After a boot, nothing is known to be in force."""
        connector = self._connector
        connector.default, connector.schedule, connector.schedule_known = None, None, False
        self._default_refused_at = -math.inf

    async def apply(self, command: Command) -> Outcome:
        """Raises `RefusedError` or `NoAnswerError`.

        A lower default goes first and a higher one last, so that if the link dies in between,
        what holds is under the old command or the new one at every instant.
        """
        before_kw = self._station.record.default_kw.get(self._connector.number, math.inf)
        if self._default(command, self._style(command)).kw > before_kw:
            unfinished = await self._write_schedule(command)
            await self._write_default(command)
        else:
            try:
                await self._write_default(command)
            except NoAnswerError:
                # The car that is there must be limited all the same.
                with suppress(RefusedError):
                    await self._write_schedule(command)
                raise
            unfinished = await self._write_schedule(command)
        held = self._connector.default
        if held is None or not self._protected(command):
            return Outcome(False, False, unfinished)
        return Outcome(True, held.kw == 0 or held.wait_s >= command.start_wait_s, unfinished)

    @property
    def _default_profile(self) -> DefaultProfile:
        return self._station.quirks.default_profile or self._station.record.learned.default_profile

    @property
    def _max_periods(self) -> int | None:
        return self._station.quirks.max_periods or self._station.record.learned.max_periods

    def _protected(self, command: Command) -> bool:
        """Whether a default is in force that keeps to the command's fallback."""
        held = self._connector.default
        if held is None or self._default_profile == "ignored":
            return False
        return held.kw <= max(0.0, command.fallback_kw) + 1e-6

    def _style(self, command: Command) -> Style:
        station = self._station
        quirks, learned, charger = station.quirks, station.record.learned, station.charger
        # Amperes bound each phase whatever the car does; a DC charger has no phases.
        usual: RateUnit = "A" if charger.min_a else "W"
        offered = usual if usual in learned.rate_units else next(iter(learned.rate_units), usual)
        unit = quirks.rate_unit or learned.rate_unit or offered
        # The top level outranks whatever an earlier back office left behind.
        level = 0 if learned.level_0_only else learned.max_stack_level
        return Style(
            Scale(unit, command.phases, command.voltage_v, charger.min_a, quirks.whole_amps),
            level if quirks.stack_level is None else quirks.stack_level,
            quirks.number_phases and charger.min_a > 0,
        )

    def _styles(self, command: Command) -> Iterator[Style]:
        """The usual one, then those worth a try if it is refused."""
        quirks, learned = self._station.quirks, self._station.record.learned
        usual = self._style(command)
        scales = [usual.scale]
        if not (quirks.rate_unit or learned.rate_unit or len(learned.rate_units) == 1):
            scales.append(replace(usual.scale, unit="W" if usual.scale.unit == "A" else "A"))
        for scale in scales:
            yield replace(usual, scale=scale)
            if usual.stack_level and quirks.stack_level is None:
                yield replace(usual, scale=scale, stack_level=0)

    def _worked(self, style: Style) -> None:
        learned = self._station.record.learned
        if not self._station.quirks.rate_unit:
            learned.rate_unit = style.scale.unit
        if self._station.quirks.stack_level is None:
            learned.level_0_only = style.stack_level < learned.max_stack_level

    async def _set(self, profile: Profile) -> str:
        """Empty if accepted, else the charger's reason."""
        if not self._station.record.holds_profiles:
            self._station.record.holds_profiles = self._station.unsaved = True
        try:
            status = await self._dialect.set_profile(self._connector.number, profile)
        except CallError as error:
            return str(error)
        if status != "Accepted":
            return status or "no status"
        self._station.record.profile_writes += 1
        self._station.unsaved = True
        self._hub.metrics.profile_writes.inc()
        self._connector.written_at = self._hub.now()
        return ""

    def _default(self, command: Command, style: Style, relative: bool | None = None) -> Default:
        if relative is None:
            relative = self._station.record.learned.relative_default
        can_wait = (
            relative
            and self._default_profile == "waits"
            and self._station.quirks.profile_kind != "relative-to-receipt"
            and self._max_periods != 1
        )
        kw = self._on_all_phases(style).scale.floor_kw(max(0.0, command.fallback_kw))
        return Default(kw, max(0, math.ceil(command.start_wait_s)) if can_wait else 0)

    def _on_all_phases(self, style: Style) -> Style:
        """A command's phases are its car's; the fallback is for any car."""
        return replace(style, scale=replace(style.scale, phases=self._station.charger.phases))

    def _fallback_kw(self, command: Command) -> float:
        """What the fallback's current comes to on the command's phases."""
        return max(0.0, command.fallback_kw) * min(1, command.phases / self._station.charger.phases)

    async def _write_default(self, command: Command) -> None:
        connector, learned, now = self._connector, self._station.record.learned, self._hub.now()
        held = connector.default
        if held == self._default(command, self._style(command)):
            return
        if now - self._default_refused_at < DEFAULT_RETRY_S and held is None:
            return
        connector.default, reason = None, ""
        for relative in (True, False) if learned.relative_default else (False,):
            for style in self._styles(command):
                wanted = self._default(command, style, relative)
                profile = profiles.default_profile(
                    connector.number, wanted, self._on_all_phases(style), now, relative=relative
                )
                if not (reason := await self._set(profile)):
                    self._worked(style)
                    connector.default, learned.relative_default = wanted, relative
                    await self._remember(wanted)
                    return
        connector.default, self._default_refused_at = held, now
        self._station.flag("default_refused", f"connector {connector.number}: {reason}")

    async def _remember(self, default: Default) -> None:
        """Whichever gateway is reached next must know whether its own default is a raise."""
        known = self._station.record.default_kw
        if known.get(self._connector.number) != default.kw:
            known[self._connector.number] = default.kw
            with suppress(*STORE_ERRORS):
                await self._station.save()

    async def _write_schedule(self, command: Command) -> bool:
        connector, transaction = self._connector, self._connector.transaction
        if transaction is None:
            if command.session and connector.reported in (None, "charging", "paused", "suspended"):
                raise RefusedError("the charger has not said which transaction is running")
            return False
        whole = self._timeline(command, transaction, self._style(command))
        if whole is None:
            await self._clear(transaction)
            return False
        wanted = self._fitted(whole, command, self._style(command))
        held, urgency = connector.schedule, "now"
        if held:
            afterwards_kw = self._afterwards_kw(command)
            deadband_kw = self._station.quirks.deadband_kw
            urgency = limits.urgency(held, wanted, self._hub.now(), afterwards_kw, deadband_kw)
        if urgency == "now" or (urgency == "raise" and self._may_raise()):
            await self._replace(command, transaction)
            urgency = "never"
        if whole.discharges and not self._can_discharge(command, self._style(command)):
            raise RefusedError("it cannot discharge safely, and is held at 0 instead")
        return urgency != "never" or wanted != whole

    def _afterwards_kw(self, command: Command) -> float:
        if not self._protected(command):
            return math.inf
        return self._style(command).scale.floor_kw(self._fallback_kw(command))

    def _timeline(
        self, command: Command, transaction: Transaction, style: Style
    ) -> Timeline | None:
        """What the transaction's own profile must say, if it needs one."""
        now, expires = self._hub.now(), self._protected(command)
        scale = replace(style.scale, min_a=self._station.charger.least_a(transaction.min_a))
        named = command.session == transaction.session
        if named and command.schedule and now < command.expires_at:
            return limits.commanded(
                command, scale, now, self._fallback_kw(command), expires=expires
            )
        if expires:
            return None
        until = now if named else transaction.started_at + command.start_wait_s
        return limits.waiting(scale, now, until, self._fallback_kw(command))

    def _fitted(self, whole: Timeline, command: Command, style: Style) -> Timeline:
        if whole.discharges and not self._can_discharge(command, style):
            whole = whole.without_discharge()
        return limits.shortened(whole, self._max_periods, self._afterwards_kw(command))

    def _layered(self, style: Style) -> bool:
        """A discharge lapses when the charger goes offline. A profile below it then holds 0,
        where the default would draw power that the dispatcher has given to others."""
        return self._bidirectional and style.stack_level > 0

    @property
    def _bidirectional(self) -> bool:
        return self._dialect.link.version == "2.1" and self._station.charger.max_discharge_kw > 0

    def _can_discharge(self, command: Command, style: Style) -> bool:
        return self._layered(style) or (self._bidirectional and self._afterwards_kw(command) == 0)

    def _may_raise(self) -> bool:
        """A few raises may come at once; after those, one an interval."""
        now, interval_s = self._hub.now(), self._station.quirks.raise_interval_s
        paid_until = max(self._raises_paid_until, now) + interval_s
        if paid_until > now + RAISE_BURST * interval_s:
            return False
        self._raises_paid_until = paid_until
        return True

    async def _replace(self, command: Command, transaction: Transaction) -> None:
        connector = self._connector
        held, known = connector.schedule, connector.schedule_known
        may_discharge = not known or (held is not None and held.discharges)
        connector.schedule, connector.schedule_known = None, False
        attempts = [(0.0, style) for style in self._styles(command)]
        if known and held is None and self._hub.now() - transaction.started_at < JUST_STARTED_S:
            attempts[1:1] = [(pause_s, attempts[0][1]) for pause_s in EARLY_RETRIES_S]
        reason = ""
        for pause_s, style in attempts:
            if pause_s:
                await asyncio.sleep(pause_s)
            whole = self._timeline(command, transaction, style)
            if whole is None or connector.transaction is not transaction:
                raise RefusedError("the command or its session ended meanwhile")
            wanted = self._fitted(whole, command, style)
            layers = self._layers(transaction, wanted, style)
            if reason := await self._set(layers[0]):
                continue
            self._worked(style)
            if layers[1:] and (reason := await self._set(layers[1])):
                await self._clear_id(DISCHARGE_IDS)
                raise RefusedError(f"it refused to discharge, and is held at 0: {reason}")
            if may_discharge and self._bidirectional and not layers[1:]:
                await self._clear_id(DISCHARGE_IDS)
            self._now_holds(transaction, wanted)
            return
        if known:
            self._now_holds(transaction, held)
        self._station.flag("profile_refused", f"connector {connector.number}: {reason}")
        raise RefusedError(f"the charger refused the profile: {reason}")

    def _now_holds(self, transaction: Transaction, schedule: Timeline | None) -> None:
        if self._connector.transaction is transaction:
            self._connector.schedule, self._connector.schedule_known = schedule, True

    def _layers(self, transaction: Transaction, wanted: Timeline, style: Style) -> list[Profile]:
        station, number = self._station, self._connector.number
        trust_clock = station.clock.usable
        origin = {
            "absolute": None if trust_clock else transaction.started_at,
            "relative": transaction.started_at,
            "relative-to-receipt": self._hub.now(),
        }[station.quirks.profile_kind]

        def layer(ids: int, timeline: Timeline, below: int = 0) -> Profile:
            offline_s = self._hub.settings.offline_discharge_s if timeline.discharges else None
            return profiles.transaction_profile(
                ids + number,
                transaction.id,
                timeline,
                replace(style, stack_level=style.stack_level - below),
                origin=origin,
                trust_clock=trust_clock,
                max_offline_s=offline_s,
            )

        if not self._layered(style):
            return [layer(SCHEDULE_IDS, wanted)]
        base = layer(SCHEDULE_IDS, wanted.without_discharge(), below=1)
        return [base, layer(DISCHARGE_IDS, wanted)] if wanted.discharges else [base]

    async def _clear(self, transaction: Transaction) -> None:
        """Leave the transaction to the default."""
        held, known = self._connector.schedule, self._connector.schedule_known
        if known and (held is None or (held.end is not None and held.end <= self._hub.now())):
            return
        self._connector.schedule, self._connector.schedule_known = None, False
        if self._bidirectional:
            await self._clear_id(DISCHARGE_IDS)
        await self._clear_id(SCHEDULE_IDS)
        self._connector.written_at = self._hub.now()
        self._now_holds(transaction, None)

    async def _clear_id(self, ids: int) -> None:
        if reason := await clear(self._dialect, ids + self._connector.number):
            raise RefusedError(f"the charger did not clear the last schedule: {reason}")


async def clear(dialect: Dialect, id: int) -> str:
    """Empty if the profile is gone, else the charger's reason.

    Only ever by id: any wider clear could take an installer's protective limit with it.
    """
    try:
        status = await dialect.clear_profile(id)
    except CallError as error:
        return str(error)
    return "" if status in ("Accepted", "Unknown") else status or "no status"
