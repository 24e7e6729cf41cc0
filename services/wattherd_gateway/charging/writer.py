"""Puts one command in force on one connector, in a form that the charger accepts."""

import asyncio
import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from wattherd.domain.transactions import Transaction
from wattherd.messaging.payloads import Command
from wattherd_gateway.charging import leftovers, limits, profiles, refusals, styles, watts
from wattherd_gateway.charging.defaults import Defaults
from wattherd_gateway.charging.limits import LimitSchedule
from wattherd_gateway.charging.profiles import DISCHARGE_IDS, SCHEDULE_IDS, Profile, Style
from wattherd_gateway.connector import IN_SESSION, OcppConnector
from wattherd_gateway.csms.dialect import Dialect
from wattherd_gateway.transport.frames import NoAnswerError
from wattherd_gateway.transport.peer import GIVE_WAY_S

RAISE_BURST = 4
TRY_ALL_EVERY = 4
"""In a run of refusals, the other units and levels are tried once in this many times."""
JUST_STARTED_S = 30.0
EARLY_RETRIES_S = (0.25, 1.0)
"""A charger may need a moment to take in a transaction before it accepts a profile for it."""


class ProfileRefusedError(Exception):
    """The command is not in force, and the charger has said so."""


class WriteOutcome(NamedTuple):
    keeps_fallback: bool
    waits: bool
    unfinished: bool
    """Less than commanded is in force, and a later write will make up for it."""


class _Attempt(NamedTuple):
    style: Style
    pause_s: float = 0.0
    named: bool = True


class Writer:
    def __init__(self, dialect: Dialect, connector: OcppConnector) -> None:
        self._dialect, self._connector = dialect, connector
        self._station, self._hub = dialect.station, dialect.hub
        self._defaults = Defaults(dialect, connector)
        self._raises_paid_until = -math.inf
        self._backoff = refusals.Backoff()
        self._served: Transaction | None = None
        """The last transaction for which the charger accepted a profile."""

    def forget(self) -> None:
        """After a boot, nothing is known to be in force."""
        self._defaults.forget()
        self._connector.schedule, self._connector.schedule_known = None, False
        self._backoff = refusals.Backoff()

    def cuts(self, command: Command) -> bool:
        """Whether the car that is there may now draw more than the command allows."""
        transaction, now = self._connector.transaction, self._hub.now()
        if transaction is None or command.session != transaction.session or not command.schedule:
            return False
        return self._connector.allowed_kw(now) > max(0.0, command.schedule[0].limit_kw) + 1e-6

    async def apply(self, command: Command) -> WriteOutcome:
        """Raises `ProfileRefusedError` or `NoAnswerError`."""
        unfinished = await self._write(command)
        if await self._defaults.secure():
            self._connector.schedule_owed = True
            unfinished = await self._write(command)
            await self._defaults.secure()
        held = self._connector.default
        if held is None or not self._defaults.protects(command):
            return WriteOutcome(False, False, unfinished)
        return WriteOutcome(True, held.kw == 0 or held.wait_s >= command.start_wait_s, unfinished)

    async def _write(self, command: Command) -> bool:
        """A lower default goes first and a higher one last, so that if the link dies in between,
        what holds is under the old command or the new one at every instant."""
        if self._defaults.is_raised_by(command):
            unfinished = await self._write_schedule(command)
            await self._defaults.write(command)
            return unfinished
        try:
            async with asyncio.timeout(GIVE_WAY_S if self.cuts(command) else None):
                await self._defaults.write(command)
        except (NoAnswerError, TimeoutError):
            # The car that is there must be limited all the same.
            with suppress(ProfileRefusedError):
                await self._write_schedule(command)
            raise NoAnswerError("no answer to the default profile") from None
        return await self._write_schedule(command)

    def _styles(self, command: Command, transaction: Transaction) -> list[Style]:
        return list(styles.candidates(self._dialect, command, transaction.spread.phases))

    def _fallback_kw(self, command: Command, style: Style) -> float:
        """What the fallback's current comes to on the style's phases."""
        share = min(1, style.scale.phases / self._station.charger.phases)
        return max(0.0, command.fallback_kw) * share

    async def _write_schedule(self, command: Command) -> bool:
        connector, transaction = self._connector, self._connector.transaction
        if transaction is None:
            if command.session and connector.reported in (None, *IN_SESSION):
                raise ProfileRefusedError("the charger has not said which transaction is running")
            return False
        style = self._styles(command, transaction)[0]
        whole = self._timeline(command, transaction, style)
        if whole is None:
            await self._clear(transaction)
            return False
        wanted = self._fitted(whole, command, transaction, style)
        held, urgency = connector.schedule, "now"
        if held and not connector.schedule_owed:
            afterwards_kw = self._afterwards_kw(command, style)
            deadband_kw = self._station.quirks.deadband_kw
            urgency = limits.urgency(held, wanted, self._hub.now(), afterwards_kw, deadband_kw)
        if urgency == "now" or (urgency == "raise" and self._may_raise()):
            await self._replace(command, transaction)
            urgency = "never"
        if whole.discharges and not self._can_discharge(command, style):
            raise ProfileRefusedError("it cannot discharge safely, and is held at 0 instead")
        return urgency != "never" or wanted != whole

    def _afterwards_kw(self, command: Command, style: Style) -> float:
        if not self._defaults.protects(command):
            return math.inf
        return style.scale.floor_kw(self._fallback_kw(command, style))

    def _timeline(
        self, command: Command, transaction: Transaction, style: Style
    ) -> LimitSchedule | None:
        """What the transaction's own profile must say, if it needs one."""
        charger, now = self._station.charger, self._hub.now()
        expires, fallback_kw = self._defaults.protects(command), self._fallback_kw(command, style)
        scale = replace(style.scale, min_a=charger.least_a(transaction.min_a))
        named = command.session == transaction.session
        if named and command.schedule and now < command.expires_at:
            if scale.phases < command.phases:
                command = watts.on_fewer_phases(
                    self._station, transaction, command, scale.phases, now
                )
            return limits.commanded(command, scale, now, fallback_kw, expires=expires)
        if expires and transaction.car_max_periods is None:
            return None
        until = now if named else transaction.started_at + command.start_wait_s
        return limits.waiting(scale, now, until, fallback_kw)

    def _fitted(
        self, whole: LimitSchedule, command: Command, transaction: Transaction, style: Style
    ) -> LimitSchedule:
        if whole.discharges and not self._can_discharge(command, style):
            whole = whole.without_discharge()
        most = min(
            filter(None, (self._station.max_periods, transaction.car_max_periods)), default=None
        )
        return limits.shortened(whole, most, self._afterwards_kw(command, style))

    def _layered(self, style: Style) -> bool:
        """A discharge lapses when the charger goes offline. A profile below it then holds 0,
        where the default would draw power that the dispatcher has given to others."""
        return self._dialect.is_bidirectional and style.stack_level > 0

    def _can_discharge(self, command: Command, style: Style) -> bool:
        lapses = self._station.quirks.max_offline_duration
        if not (self._station.record.learned.lapses_offline if lapses is None else lapses):
            return False
        onto_0 = self._layered(style) or self._afterwards_kw(command, style) == 0
        return self._dialect.is_bidirectional and onto_0

    def _may_raise(self) -> bool:
        """A few raises may come at once; after those, one an interval."""
        now, interval_s = self._hub.now(), self._station.quirks.raise_interval_s
        paid_until = max(self._raises_paid_until, now) + interval_s
        if paid_until > now + RAISE_BURST * interval_s:
            return False
        self._raises_paid_until = paid_until
        return True

    def _attempts(self, command: Command, transaction: Transaction) -> list[_Attempt]:
        connector, named = self._connector, transaction.knows_id != "no"
        usual, *others = (_Attempt(s, named=named) for s in self._styles(command, transaction))
        if self._backoff.count % TRY_ALL_EVERY:
            others = []
        if transaction.knows_id == "maybe":
            others.insert(0, usual._replace(named=False))
        is_first = connector.schedule_known and connector.schedule is None
        if is_first and self._hub.now() - transaction.started_at < JUST_STARTED_S:
            others[:0] = [usual._replace(pause_s=pause_s) for pause_s in EARLY_RETRIES_S]
        return [usual, *others]

    async def _replace(self, command: Command, transaction: Transaction) -> None:
        if self._backoff.session != transaction.session:
            self._backoff = refusals.Backoff(transaction.session)
        connector, reason = self._connector, self._backoff.reason
        takes_some = connector.default is not None or self._served is transaction
        if self._hub.now() < self._backoff.until and not (takes_some and self.cuts(command)):
            raise ProfileRefusedError(f"the charger refused the profile: {reason}")
        held, known = connector.schedule, connector.schedule_known
        attempts = self._attempts(command, transaction)
        connector.repeats *= connector.schedule_owed
        connector.schedule, connector.schedule_known, connector.schedule_owed = None, False, False
        for style, pause_s, named in attempts:
            if pause_s:
                await asyncio.sleep(pause_s)
            whole = self._timeline(command, transaction, style)
            if whole is None or connector.transaction is not transaction:
                raise ProfileRefusedError("the command or its session ended meanwhile")
            wanted = self._fitted(whole, command, transaction, style)
            base, *discharge = self._layers(transaction, wanted, style, named=named)
            if not (reason := await self._dialect.install(connector, base)):
                styles.worked(self._dialect, style)
                transaction.knows_id = transaction.knows_id if named else "no"
                await self._serve(transaction, base)
                await self._top_off(discharge, not known or (held is not None and held.discharges))
                self._now_holds(transaction, wanted)
                return
            if refusals.is_for_good(reason):
                break
        if known:
            self._now_holds(transaction, held)
        self._backoff.refused(reason, self._hub.now())
        self._station.flag("profile_refused", f"connector {connector.number}: {reason}")
        raise ProfileRefusedError(f"the charger refused the profile: {reason}")

    async def _serve(self, transaction: Transaction, base: Profile) -> None:
        """A transaction that began under another back office may still have that one's profile."""
        if transaction.adopted and self._served is not transaction:
            above = range(base.stack_level + 1, self._station.record.learned.max_stack_level + 1)
            swept = await leftovers.sweep(self._dialect, self._connector.number, "TxProfile", above)
            if swept == "cleared":
                await self._dialect.install(self._connector, base)
        self._served, self._backoff = transaction, refusals.Backoff()

    async def _top_off(self, discharge: list[Profile], may_hold_one: bool) -> None:
        if discharge and (reason := await self._dialect.install(self._connector, discharge[0])):
            await self._clear_id(DISCHARGE_IDS)
            raise ProfileRefusedError(f"it refused to discharge, and is held at 0: {reason}")
        if may_hold_one and self._dialect.is_bidirectional and not discharge:
            await self._clear_id(DISCHARGE_IDS)

    def _now_holds(self, transaction: Transaction, schedule: LimitSchedule | None) -> None:
        if self._connector.transaction is transaction:
            self._connector.schedule, self._connector.schedule_known = schedule, True

    def _layers(
        self, transaction: Transaction, wanted: LimitSchedule, style: Style, *, named: bool
    ) -> list[Profile]:
        station, number = self._station, self._connector.number
        trust_clock = station.clock.usable
        origin = {
            "absolute": None if trust_clock else transaction.started_at,
            "relative": transaction.started_at,
            "relative-to-receipt": self._hub.now(),
        }[station.quirks.profile_kind]

        def layer(ids: int, timeline: LimitSchedule, below: int = 0) -> Profile:
            offline_s = self._hub.settings.offline_discharge_s if timeline.discharges else None
            return profiles.transaction_profile(
                ids + number,
                transaction.id if named else None,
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
        if self._dialect.is_bidirectional:
            await self._clear_id(DISCHARGE_IDS)
        await self._clear_id(SCHEDULE_IDS)
        self._connector.written_at = self._hub.now()
        self._now_holds(transaction, None)

    async def _clear_id(self, ids: int) -> None:
        if reason := await leftovers.clear(self._dialect, ids + self._connector.number):
            raise ProfileRefusedError(f"the charger did not clear the last schedule: {reason}")
