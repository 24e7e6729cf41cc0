"""Learns what a charger can do and sets it up. No failure here stops it from charging."""

import re
from collections.abc import Iterable
from contextlib import suppress

from wattherd.domain.settings.ocpp import RateUnit
from wattherd.domain.stations import NO_TAGS
from wattherd.domain.tags import Tag
from wattherd.domain.time import HOUR
from wattherd_gateway.charging.leftovers import clear
from wattherd_gateway.charging.profiles import DEFAULT_IDS, DISCHARGE_IDS, SCHEDULE_IDS
from wattherd_gateway.csms.dialect import Dialect
from wattherd_gateway.csms.fields import integer
from wattherd_gateway.station import Station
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
"""Raised when there is more to ask or set, since a charger may go years without a boot."""
RECONFIGURE_S = HOUR
"""Some firmware reboots when it is configured, which must not become a loop."""
TAGS_PER_MESSAGE = 100


async def read_capabilities(dialect: Dialect) -> None:
    value = dict.fromkeys(_CAPABILITIES, "") | await _read_roles(dialect, _CAPABILITIES)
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


async def _read_roles(dialect: Dialect, roles: Iterable[str]) -> dict[str, str]:
    """The settings that it has."""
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


async def _write(dialect: Dialect, role: str, value: str, held: str | None = None) -> bool:
    """Only if it differs from what is `held`, or else from what it last took from us."""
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
    held = await _read_roles(dialect, wanted)
    learned.configured_at, station.unsaved = now, True
    if any(held[r].lower() != v for r, v in learned.written.items() if r in held):
        learned.written.clear()  # It has been reset, so it may have lost the rest too.
    for role, value in wanted.items():
        if role not in _AT_LEAST or (integer(held.get(role)) or 0) < _AT_LEAST[role]:
            await _write(dialect, role, value, held.get(role))
    await _choose_measurands(dialect)


async def _choose_measurands(dialect: Dialect) -> None:
    """The list is never read back, since that makes some firmware reboot."""
    station, learned = dialect.station, dialect.station.record.learned
    exports = _EXPORT if station.charger.max_discharge_kw else ()
    for measurands in MEASURAND_LISTS[learned.measurand_lists_failed :]:
        # Counted first, so that a list which brings the charger down is not sent again.
        learned.measurand_lists_failed += 1
        extra = exports if len(measurands) > 1 else ()
        if await _write(dialect, "measurands", ",".join(measurands + extra)):
            learned.measurand_lists_failed -= 1
            break
    station.unsaved = True
    for role in ("start_measurands", "end_measurands"):
        await _write(dialect, role, ",".join((_ENERGY, *exports[:1])))


async def release(dialect: Dialect) -> None:
    """Take our profiles off it. On one that we never steered, the ids may be somebody else's."""
    station, record = dialect.station, dialect.station.record
    kinds = DEFAULT_IDS, SCHEDULE_IDS, *((DISCHARGE_IDS,) if dialect.link.version == "2.1" else ())
    numbers = sorted({*station.connectors, *record.default_kw})
    reasons = [await clear(dialect, ids + number) for number in numbers for ids in kinds]
    if any(reasons):
        station.flag("not_released", f"it kept a profile of ours: {max(reasons)}", always=True)
    else:
        record.holds_profiles, record.default_kw, station.unsaved = False, {}, True


def _tag_list(station: Station) -> tuple[int, list[Tag]]:
    version, tags = station.hub.tag_list
    return (NO_TAGS, []) if station.charger.removal else (version, list(tags.values()))


def tags_are_due(dialect: Dialect) -> bool:
    """In shadow mode it keeps the list that it has, with the tags that we do not know yet."""
    station, hub = dialect.station, dialect.hub
    version = NO_TAGS if station.charger.removal else hub.tag_list[0]
    outdated = version != station.record.learned.tags_version
    return outdated and station.quirks.configure and not hub.shadow


async def send_tags(dialect: Dialect) -> None:
    """Give the charger the tag list, for starts while it is offline."""
    station, (version, tags) = dialect.station, _tag_list(dialect.station)
    learned = station.record.learned
    if learned.max_tags is not None and len(tags) > learned.max_tags:
        station.flag("tags_not_sent", f"it holds {learned.max_tags} of the {len(tags)} tags")
        tags = sorted(tags, key=lambda tag: tag.blocked)[: learned.max_tags]
    if version == NO_TAGS:
        with suppress(CallError):
            await dialect.ask("ClearCache", {})
    elif learned.tags_version <= 0:
        roles = "tags_enabled", "tags_offline"
        held = await _read_roles(dialect, roles)
        for role in roles:
            await _write(dialect, role, "true", held.get(role))
    size = min(learned.tags_per_message or TAGS_PER_MESSAGE, TAGS_PER_MESSAGE)
    for part, first in enumerate(range(0, len(tags) or 1, size)):
        try:
            # Each part needs a higher version than the one before.
            status = await dialect.send_tags(
                max(1, version) + part, tags[first : first + size], replace=part == 0
            )
        except CallError as error:
            status = error.code
        if status != "Accepted":
            station.flag("tags_not_sent", f"it answered {status}")
            break
    learned.tags_version, station.unsaved = version, True
