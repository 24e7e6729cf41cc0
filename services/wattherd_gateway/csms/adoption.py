"""Finds or adopts the OCPP 1.6 transaction of a message when its start or its id was lost."""

from contextlib import suppress

from wattherd.domain.ids import digest
from wattherd.domain.time import HOUR
from wattherd.domain.transactions import Transaction
from wattherd.storage.errors import STORE_ERRORS
from wattherd_gateway.connector import FLOWING_KW, IN_SESSION
from wattherd_gateway.csms.samples import SampledValue
from wattherd_gateway.csms.sessions import SessionTracker, new_transaction
from wattherd_gateway.station import Station


async def number(station: Station, start_key: str) -> str:
    """The id for a start: the same whenever its content is the same."""
    hub = station.hub
    with suppress(*STORE_ERRORS):
        return str(await hub.stored(hub.store.transactions.number, station.id, start_key))
    # The store is away. This is far above the ids that it counts out.
    return str(2**30 + int(digest(start_key), 16) % 2**30)


def awaiting_start(station: Station, start: Transaction) -> Transaction | None:
    """The transaction that was adopted from readings with no id, if this is its start."""
    running = station.connector(start.connector).transaction
    if running and running.adopted and running.knows_id == "no" and not running.start_key:
        return running if start.started_at <= running.imported.at else None
    return None


async def owner(
    station: Station,
    sessions: SessionTracker,
    id: int | None,
    connector: int,
    first: SampledValue,
    now: float,
) -> Transaction | None:
    """The transaction of samples that name no open one."""
    running = station.connector(connector).transaction
    if id is not None and id > 0:
        if found := await sessions.find(str(id)):
            sessions.confirm(found)
            return await sessions.carried_on(found, first.at, now)
        if running and not running.restored:
            return running
        # It began under another back office, or the store was lost. It must still be steered.
        adopted = new_transaction(str(id), connector, first.stamp, first.at, first)
    elif running:
        if running.knows_id == "yes":
            running.knows_id, station.unsaved = "maybe", True
        return running
    elif (ended := sessions.last_ended.get(connector)) and first.at <= (ended.ended_at or 0.0):
        return ended
    elif id is not None or _shows_a_session(station, connector, first, now):
        name = await number(station, f"{connector} {first.stamp} {first.import_kwh}")
        adopted = new_transaction(name, connector, first.stamp, first.at, first)
        adopted.knows_id = "no"
    else:
        return None
    _count_from_plug_in(station, adopted, sessions.last_ended.get(connector))
    await sessions.start(adopted, now, fresh=False)
    return adopted


def _shows_a_session(station: Station, connector: int, sample: SampledValue, now: float) -> bool:
    """Clock-aligned readings carry no id either, and the start may still be queued."""
    in_use = station.connector(connector).reported in IN_SESSION
    flows = abs(sample.power_kw or 0.0) >= FLOWING_KW
    return sample.at == now and station.has_caught_up and (in_use or flows)


def _count_from_plug_in(station: Station, adopted: Transaction, before: Transaction | None) -> None:
    """Energy metered since the plug-in that we saw belongs to this session too."""
    plugged_at = station.connector(adopted.connector).plugged_at
    if plugged_at is None or before is None or not before.end_kwh or adopted.start_kwh is None:
        return
    hours = (adopted.started_at - plugged_at) / HOUR
    same_stay = plugged_at < (before.ended_at or 0.0)
    if not same_stay and 0 < adopted.start_kwh - before.end_kwh <= station.charger.max_kw * hours:
        register = adopted.imported
        adopted.started_at = register.at = plugged_at
        adopted.start_kwh = register.first_kwh = register.raw_kwh = before.end_kwh
