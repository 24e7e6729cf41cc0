"""Starts a session remotely at each plug-in, for chargers with the quirk `auto_start`."""

from contextlib import suppress

from wattherd.domain.tags import Tag
from wattherd.storage.errors import STORE_ERRORS
from wattherd_gateway.connector import OcppConnector
from wattherd_gateway.csms.dialect import Dialect
from wattherd_gateway.csms.tags import authorize
from wattherd_gateway.station import Station
from wattherd_gateway.transport.frames import CallError, NoAnswerError

ATTEMPTS = 3
RETRY_S = 15.0


def review(dialect: Dialect, now: float) -> None:
    """A few tries for each plug-in. A session that has been stopped is not started again."""
    station = dialect.station
    if not station.quirks.auto_start or station.charger.removal:
        return
    for connector in station.connectors.values():
        tried, at = connector.starts_tried
        if connector.car_waits and tried < ATTEMPTS and now - at >= RETRY_S:
            connector.starts_tried = tried + 1, now
            dialect.link.spawn(_start(dialect, connector))


async def _start(dialect: Dialect, connector: OcppConnector) -> None:
    station, hub, status = dialect.station, dialect.hub, "no answer"
    with suppress(*STORE_ERRORS):
        hub.roster = await hub.stored(hub.store.drivers.roster)
    tag = station.quirks.start_tag or _owners_tag(station, connector.number)
    if tag and await authorize(station, tag) == "Accepted":
        with suppress(CallError, NoAnswerError):
            listed = hub.tags.get(tag.upper())
            status = await dialect.start(connector.number, listed or Tag(id=tag, type="Central"))
    else:
        status = "its tag is blocked" if tag else "it has no start_tag, and no owner with a tag"
    if status != "Accepted":
        station.flag("not_started", f"connector {connector.number}: {status}")


def _owners_tag(station: Station, connector: int) -> str | None:
    roster, now = station.hub.roster, station.hub.now()
    owner = roster.bay_owner(station.id, now, connector)
    held = roster.accounts[owner].tags if owner else ()
    return next((tag.id for tag in held if roster.tag_owner(tag.id, now) == owner), None)
