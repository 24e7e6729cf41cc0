"""Learns what a charger can do and sets it up. No failure here stops it from charging."""

import re
from collections.abc import Iterable

from wattherd.domain.settings.ocpp import RateUnit
from wattherd.domain.time import HOUR
from wattherd_gateway.charging.leftovers import clear
from wattherd_gateway.charging.profiles import DEFAULT_IDS, DISCHARGE_IDS, SCHEDULE_IDS
from wattherd_gateway.csms.dialect import Dialect
from wattherd_gateway.csms.fields import integer
from wattherd_gateway.transport.frames import CallError

_ENERGY, _POWER = "Energy.Active.Import.Register", "Power.Active.Import"
_EXPORT = "Energy.Active.Export.Register", "Power.Active.Export"
MEASURAND_LISTS = (
    (_ENERGY, _POWER, "Current.Import", "SoC"),
    (_ENERGY, _POWER, "Current.Import"),
    (_ENERGY, _POWER),
    (_ENERGY,),
)
_UNITS: dict[str, RateUnit] = {"a": "A", "current": "A", "w": "W", "power": "W"}
_CAPABILITIES = (
    "rate_units",
    "max_stack_level",
    "max_periods",
    "max_tags",
    "tags_per_message",
    "lapses_offline",
)
_AT_LEAST = {"attempts": 20, "retry_interval": 10}
"""Some firmware tries a start or a stop once, and then drops it."""
_TAKEN = ("Accepted", "RebootRequired")
CHECKLIST = 1
"""Raise this when adding a setting to read or write: a charger may not boot for years."""
RECONFIGURE_S = HOUR
"""Some firmware reboots when it is configured, which must not become a loop."""


async def read_capabilities(dialect: Dialect) -> None:
    value = dict.fromkeys(_CAPABILITIES, "") | await read_roles(dialect, _CAPABILITIES)
    words = re.findall(r"[a-z]+", value["rate_units"].lower())
    learned = dialect.station.record.learned
    stated = tuple(sorted({_UNITS[word] for word in words if word in _UNITS}))
    if stated:
        learned.rate_units = stated
        learned.rate_unit = learned.rate_unit if learned.rate_unit in stated else None
    learned.max_stack_level = integer(value["max_stack_level"], 0, 2**31 - 1) or 0
    learned.max_periods = integer(value["max_periods"], 1)
    learned.max_tags = integer(value["max_tags"], 0)
    learned.tags_per_message = integer(value["tags_per_message"], 1)
    learned.lapses_offline = value["lapses_offline"].lower() == "true"
    if learned.checklist < CHECKLIST:
        learned.may_hide_defaults = integer(value["max_stack_level"], 0) is None
        learned.checklist, learned.configured_at = CHECKLIST, None
    learned.asked = dialect.station.unsaved = True


async def read_roles(dialect: Dialect, roles: Iterable[str]) -> dict[str, str]:
    """The values of those settings that the charger has, by role (see `Dialect.names`)."""
    names = {role: dialect.names[role] for role in roles if role in dialect.names}
    found = await _read(dialect, list(names.values()))
    if found is None:
        # It may take only a few names in a message, or fail all for one that it lacks.
        found = {}
        for name in names.values():
            found |= await _read(dialect, [name]) or {}
    return {role: found[name.lower()] for role, name in names.items() if name.lower() in found}


async def _read(dialect: Dialect, names: list[str]) -> dict[str, str] | None:
    try:
        return {name.lower(): value for name, value in (await dialect.read_settings(names)).items()}
    except CallError:
        return None


async def write_role(dialect: Dialect, role: str, value: str, held: str | None = None) -> bool:
    """Write a setting, unless it equals `held`, or without that the value that we last wrote."""
    written = dialect.station.record.learned.written
    if role not in dialect.names:
        return False
    if (written.get(role, "") if held is None else held).lower() == value.lower():
        return True
    try:
        status = await dialect.write_setting(dialect.names[role], value)
    except CallError:
        return False
    if status == "RebootRequired":
        dialect.station.flag("reboot_required", f"{dialect.names[role]} applies after a reset")
    if status in _TAKEN:
        written[role], dialect.station.unsaved = value, True
    return status in _TAKEN


async def configure(dialect: Dialect) -> None:
    station, now = dialect.station, dialect.hub.now()
    learned = station.record.learned
    lately = learned.configured_at is not None and now - learned.configured_at < RECONFIGURE_S
    if lately or not station.quirks.configure:
        return
    wanted = {role: str(least) for role, least in _AT_LEAST.items()}
    wanted |= {"sample_interval": str(dialect.hub.settings.sample_interval_s)}
    wanted |= {"smart_charging": "true"}
    held = await read_roles(dialect, wanted)
    learned.configured_at, station.unsaved = now, True
    if any(held[r].lower() != v for r, v in learned.written.items() if r in held):
        learned.written.clear()  # It has been reset, so it may have lost the rest too.
    for role, value in wanted.items():
        if role not in _AT_LEAST or (integer(held.get(role)) or 0) < _AT_LEAST[role]:
            await write_role(dialect, role, value, held.get(role))
    await _choose_measurands(dialect)


async def _choose_measurands(dialect: Dialect) -> None:
    """The list is never read back, since that makes some firmware reboot."""
    station, learned = dialect.station, dialect.station.record.learned
    exports = _EXPORT if station.charger.max_discharge_kw else ()
    for measurands in MEASURAND_LISTS[learned.measurand_lists_failed :]:
        # Counted first, so that a list which brings the charger down is not sent again.
        learned.measurand_lists_failed += 1
        extra = exports if len(measurands) > 1 else ()
        if await write_role(dialect, "measurands", ",".join(measurands + extra)):
            learned.measurand_lists_failed -= 1
            break
    station.unsaved = True
    for role in ("start_measurands", "end_measurands"):
        await write_role(dialect, role, ",".join((_ENERGY, *exports[:1])))


async def release(dialect: Dialect) -> None:
    """Clear our profiles. Only for a charger that we steered: others may use the same ids."""
    station, record = dialect.station, dialect.station.record
    kinds = DEFAULT_IDS, SCHEDULE_IDS, *((DISCHARGE_IDS,) if dialect.link.version == "2.1" else ())
    numbers = sorted({*station.connectors, *record.default_kw})
    reasons = [await clear(dialect, ids + number) for number in numbers for ids in kinds]
    if any(reasons):
        station.flag("not_released", f"it kept a profile of ours: {max(reasons)}", always=True)
    else:
        record.holds_profiles, record.default_kw, station.unsaved = False, {}, True
