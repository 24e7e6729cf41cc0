"""Keeps a connector's default profile in force: the wait, then the fallback."""

import math
from contextlib import suppress

from wattherd.domain.settings.ocpp import DefaultProfile
from wattherd.messaging.payloads import Command
from wattherd.storage.errors import STORE_ERRORS
from wattherd_gateway.charging import leftovers, profiles, refusals, styles
from wattherd_gateway.charging.limits import Default
from wattherd_gateway.charging.profiles import Style
from wattherd_gateway.connector import OcppConnector
from wattherd_gateway.csms.dialect import Dialect

RETRY_S = 600.0


class Defaults:
    def __init__(self, dialect: Dialect, connector: OcppConnector) -> None:
        self._dialect, self._connector = dialect, connector
        self._station, self._hub = dialect.station, dialect.hub
        self.forget()

    def forget(self) -> None:
        self._connector.default, self._retry_at = None, -math.inf
        self._style: Style | None = None
        """The style of the default that is in force."""
        self._clear_above = math.inf
        """Other defaults are known to be gone from the levels above this one."""
        self._outranked = False

    @property
    def _behaviour(self) -> DefaultProfile:
        return self._station.quirks.default_profile or self._station.record.learned.default_profile

    def protects(self, command: Command) -> bool:
        """Whether a default is in force that keeps to the command's fallback."""
        held = self._connector.default
        if held is None or self._outranked or self._behaviour == "ignored":
            return False
        return held.kw <= self.wanted(command).kw + 1e-6

    def wanted(
        self, command: Command, style: Style | None = None, relative: bool | None = None
    ) -> Default:
        station = self._station
        scale = (style or next(styles.candidates(self._dialect, command, None))).scale
        can_wait = (
            (station.record.learned.relative_default if relative is None else relative)
            and self._behaviour == "waits"
            and station.quirks.profile_kind != "relative-to-receipt"
            and station.max_periods != 1
        )
        kw = scale.floor_kw(max(0.0, command.fallback_kw) * scale.phases / station.charger.phases)
        return Default(kw, max(0, math.ceil(command.start_wait_s)) if can_wait else 0)

    def is_raised_by(self, command: Command) -> bool:
        before_kw = self._station.record.default_kw.get(self._connector.number, math.inf)
        return self.wanted(command).kw > before_kw

    async def write(self, command: Command) -> None:
        await leftovers.clear_hidden_defaults(self._dialect)
        connector, now = self._connector, self._hub.now()
        held = connector.default
        if held == self.wanted(command) or (held is None and now < self._retry_at):
            return
        connector.default = None
        reason = await self._try_styles(command)
        # OCPP 2 refuses a second default at one level, where 1.6 replaces the first.
        is_first = connector.number not in self._station.record.default_kw
        if reason == "Rejected" and is_first and self._dialect.link.version != "1.6":
            levels = range(self._station.record.learned.max_stack_level + 1)
            if await self._sweep(levels) == "cleared":
                reason = await self._try_styles(command)
        if reason:
            pause_s = refusals.LONGEST_PAUSE_S if refusals.is_for_good(reason) else RETRY_S
            connector.default, self._retry_at = held, now + pause_s
            self._station.flag("default_refused", f"connector {connector.number}: {reason}")

    async def _try_styles(self, command: Command) -> str:
        connector, learned, reason = self._connector, self._station.record.learned, ""
        for relative in (True, False) if learned.relative_default else (False,):
            for style in styles.candidates(self._dialect, command, None):
                wanted = self.wanted(command, style, relative)
                profile = profiles.default_profile(
                    connector.number, wanted, style, self._hub.now(), relative=relative
                )
                if not (reason := await self._dialect.install(connector, profile)):
                    styles.worked(self._dialect, style)
                    connector.default, learned.relative_default = wanted, relative
                    self._style = style
                    await self._remember(wanted)
                if not reason or refusals.is_for_good(reason):
                    return reason
        return reason

    async def _remember(self, default: Default) -> None:
        """Store the fallback, so that the next gateway knows whether its default raises it."""
        known = self._station.record.default_kw
        if known.get(self._connector.number) != default.kw:
            known[self._connector.number] = default.kw
            with suppress(*STORE_ERRORS):
                await self._station.save()

    async def secure(self) -> bool:
        """Clear other defaults that outrank ours. True if ours must be written again."""
        style, learned = self._style, self._station.record.learned
        if style is None or self._connector.default is None:
            return False
        level, top = style.stack_level, learned.max_stack_level
        self._outranked &= level < top
        if level >= self._clear_above:
            return False
        swept = await self._sweep(range(level + 1, int(min(top, self._clear_above)) + 1))
        self._clear_above, self._outranked = level, swept == "kept"
        if swept == "clean":
            return False
        # A higher level may be free now, and some firmware clears our profile with the others.
        learned.level_0_only, learned.keeps_leftovers = False, swept == "kept"
        self._connector.default = None
        return True

    async def _sweep(self, levels: range) -> leftovers.Swept:
        number = self._connector.number
        return await leftovers.sweep(self._dialect, number, "TxDefaultProfile", levels)
