"""Authorizes tags, and keeps the list on a charger that it uses while offline."""

from contextlib import suppress

from wattherd.domain.stations import NO_TAGS
from wattherd.domain.tags import TagStatus, tag_status
from wattherd.storage.errors import STORE_ERRORS
from wattherd_gateway.csms.commissioning import read_roles, write_role
from wattherd_gateway.csms.dialect import Dialect
from wattherd_gateway.station import Station
from wattherd_gateway.transport.frames import CallError

TAGS_PER_MESSAGE = 100


async def authorize(station: Station, tag: str) -> TagStatus:
    if station.charger.removal:
        return "Invalid"
    hub, listed = station.hub, station.hub.tags.get(tag.upper())
    is_start_tag = tag.upper() == (station.quirks.start_tag or "").upper() != ""
    if not hub.checks_tags or (is_start_tag and listed is None):
        return "Accepted"
    status = tag_status(listed)
    if tag:
        with suppress(*STORE_ERRORS):
            status = await hub.stored(hub.store.tags.authorize, tag, hub.now())
    # In shadow mode an unknown tag is listed for the operator, and may charge.
    return "Accepted" if hub.shadow and status == "Invalid" else status


def _version(station: Station) -> int:
    return NO_TAGS if station.charger.removal else station.hub.tags_version


def list_is_due(station: Station) -> bool:
    """In shadow mode the charger keeps its list, which has tags that we do not know yet."""
    outdated = _version(station) != station.record.learned.tags_version
    return outdated and station.quirks.configure and not station.hub.shadow


async def send_list(dialect: Dialect) -> None:
    station, version = dialect.station, _version(dialect.station)
    tags = [] if version == NO_TAGS else list(station.hub.tags.values())
    learned = station.record.learned
    if learned.max_tags is not None and len(tags) > learned.max_tags:
        station.flag("tags_not_sent", f"it holds {learned.max_tags} of the {len(tags)} tags")
        tags = sorted(tags, key=lambda tag: tag.blocked)[: learned.max_tags]
    if version == NO_TAGS:
        with suppress(CallError):
            await dialect.ask("ClearCache", {})
    elif learned.tags_version <= 0:
        roles = "tags_enabled", "tags_offline"
        held = await read_roles(dialect, roles)
        for role in roles:
            await write_role(dialect, role, "true", held.get(role))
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
