"""An area's connectors and connected cars, kept up to date by reading only what changed."""

from collections.abc import Mapping
from typing import Any

from redis import Redis

from wattherd.app.sessions import ConnectorReport, Heard, ObservedCar, SessionRecord
from wattherd.domain.grid import Charger
from wattherd.domain.ids import unescape
from wattherd.domain.needs import LiveSession
from wattherd.domain.time import HOUR
from wattherd.messaging.payloads import Ack, Event, Payload, Status, Telemetry
from wattherd.settlement.metering import book, rating_kw
from wattherd.storage.redis.intake import NEXT_VERSION
from wattherd.storage.redis.keys import area_key
from wattherd.storage.redis.sessions import RedisSessionStore, parse_record

_SLOTS: dict[str, type[Payload]] = {
    "event": Event,
    "telemetry": Telemetry,
    "status": Status,
    "ack": Ack,
    "refusal": Ack,
    "observed": ObservedCar,
}
# One round trip: each changed connector's messages, with the record that it probably needs.
_READ_CHANGES = f"""
local prefix = ARGV[1]
local changed = redis.call('ZRANGEBYSCORE', KEYS[1], '(' .. ARGV[2], '+inf', 'WITHSCORES')
local rows = {{}}
local names = {{{", ".join(map(repr, (*_SLOTS, "session")))}}}
for i = 1, #changed, 2 do
  local fields = redis.call('HMGET', prefix .. 'connector:' .. changed[i], unpack(names))
  local session = table.remove(fields) or ''
  local record = redis.call('HGETALL', prefix .. 'session:' .. session)
  rows[#rows + 1] = {{changed[i], fields, session, record}}
end
return {{changed[#changed] or '', rows}}
"""
_PUT_OBSERVED = f"""{NEXT_VERSION}
for i = 2, #ARGV, 2 do
  redis.call('HSET', ARGV[1] .. 'connector:' .. ARGV[i], 'observed', ARGV[i + 1])
  redis.call('ZADD', ARGV[1] .. 'changed:connectors', version, ARGV[i])
end
"""
_RESTING = ("paused", "suspended", "faulted")


class RedisLiveArea:
    def __init__(self, redis: Redis, area: str, chargers: Mapping[str, Charger] = {}) -> None:
        """With `chargers`, their ratings tell a jump of the meter from energy."""
        self._chargers = chargers
        self._area, self._prefix = area, area_key(area, "")
        self._read_changes = redis.register_script(_READ_CHANGES)
        self._put_observed = redis.register_script(_PUT_OBSERVED)
        self._sessions = RedisSessionStore(redis)
        self._version = 0
        self._records: dict[str, tuple[list[bytes], SessionRecord]] = {}
        self.connectors: dict[str, ConnectorReport] = {}

    @property
    def sessions(self) -> list[LiveSession]:
        """The connected cars, in a fixed order."""
        connected = (state.session for state in self.connectors.values() if state.session)
        return sorted(connected, key=lambda session: session.id)

    def refresh(self) -> list[str]:
        """Returns the connectors that were heard from since the last call."""
        changes = self._prefix + "changed:connectors"
        version, rows = self._read_changes([changes], [self._prefix, self._version])
        heard, records, missing = {}, {}, []
        for name, texts, guess, record_fields in rows:
            id = name.decode()
            connector = heard[id] = self._parse(id, texts)
            if (wanted := connector.session_id) == guess.decode() and record_fields:
                records[wanted] = self._record(id, guess.decode(), record_fields)
            elif wanted:
                missing.append(wanted)
        if missing:
            records |= {each.id: each for each in self._sessions.records(self._area, missing)}
        for id, connector in heard.items():
            record = records.get(connector.session_id or "")
            session = self._live(connector, record) if record and not record.ended else None
            self.connectors[id] = ConnectorReport(connector, record, session)
        self._version = int(version or self._version)
        return list(heard)

    def put_observed(self, cars: Mapping[str, ObservedCar]) -> None:
        """By connector. Every reader gets them with its next `refresh`, in the live sessions."""
        if pairs := [part for id, car in cars.items() for part in (id, car.model_dump_json())]:
            self._put_observed([self._prefix + "version"], [self._prefix, *pairs])

    def _parse(self, connector: str, texts: list[bytes | None]) -> Heard:
        """Parses only the messages that differ from last time."""
        before = self.connectors[connector].heard if connector in self.connectors else None
        messages: list[Any] = []
        for index, (slot, model) in enumerate(_SLOTS.items()):
            if before and before.texts[index] == texts[index]:
                messages.append(getattr(before, slot))
            else:
                messages.append(model.model_validate_json(text) if (text := texts[index]) else None)
        return Heard(unescape(connector.partition(":")[0]), texts, *messages)

    def _record(self, connector: str, session: str, fields: list[bytes]) -> SessionRecord:
        """Each meter reading has it read again, and it seldom differs."""
        before = self._records.get(connector)
        if before is None or (before[0], before[1].id) != (fields, session):
            record = parse_record(session, dict(zip(fields[::2], fields[1::2], strict=True)))
            before = self._records[connector] = fields, record
        return before[1]

    def _live(self, heard: Heard, record: SessionRecord) -> LiveSession:
        sample = (
            heard.telemetry if heard.telemetry and heard.telemetry.session == record.name else None
        )
        status = heard.status if heard.status and heard.status.session == record.name else None
        seen = heard.observed if heard.observed and heard.observed.session == record.name else None
        power_at, power_kw, current_a = record.arrival, None, None
        if sample:
            power_at, power_kw, current_a = sample.at, sample.power_kw, sample.current_a
        # Many chargers send no closing zero when the power stops.
        if status and status.state in _RESTING and (sample is None or sample.at < status.at):
            power_at, power_kw, current_a = status.at, 0.0, None
        measured_at, delivered_kwh = self._delivered(record, sample)
        full = status is not None and status.state == "suspended" and not power_kw
        return LiveSession(
            id=record.id,
            charger=record.charger,
            connector=record.connector,
            arrival=record.arrival,
            request=record.request,
            user=record.user,
            delivered_kwh=delivered_kwh,
            measured_at=measured_at,
            power_kw=power_kw,
            power_at=power_at,
            current_a=current_a,
            soc=sample.soc if sample else None,
            full=full,
            asleep=full and status is not None and status.asleep,
            seen_phases=seen.phases if seen else None,
            seen_kw=seen.kw if seen else None,
        )

    def _delivered(self, record: SessionRecord, sample: Telemetry | None) -> tuple[float, float]:
        """When the energy was last measured, and the net energy until then."""
        if sample is None:
            return record.arrival, 0.0
        if sample.estimated_kwh is not None:
            return sample.at, sample.estimated_kwh
        rated_kw = rating_kw(self._chargers.get(record.charger))
        start = record.started
        if start and start.meter_kwh is not None and sample.meter_kwh is not None:
            imported_kwh = sample.meter_kwh - start.meter_kwh
            most_kwh = 1.2 * rated_kw * (sample.at - start.at) / HOUR + 0.1
            if 0 <= imported_kwh <= most_kwh and not sample.export_kwh:
                return sample.at, imported_kwh
        # The register has glitched, a reading is missing, or there is export: book it properly.
        [readings] = self._sessions.readings(self._area, [record.id])
        imported = book(readings.at, readings.import_kwh, rated_kw)
        exported = book(readings.at, readings.export_kwh, rated_kw)
        at = float(imported.at[-1]) if len(imported.at) else record.arrival
        return at, imported.total_kwh - exported.total_kwh
