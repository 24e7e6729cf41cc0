"""OCPP transactions, kept so that any gateway gives a repeated message the same answer."""

from collections.abc import Sequence

from redis import Redis

from wattherd.domain.drivers import IsTheirs
from wattherd.domain.ids import digest, escape, session_id, unescape
from wattherd.domain.time import DAY
from wattherd.domain.transactions import Transaction
from wattherd.messaging.payloads import REPLAY_DAYS, Event
from wattherd.storage.redis.keys import fleet_key
from wattherd.storage.redis.replication import replicated

_COUNTER = fleet_key("ocpp", "transaction-id")
_UNRECEIPTED = fleet_key("ocpp", "unreceipted")
KEEP_S = (REPLAY_DAYS + 1) * DAY

# At least the seconds since 2024, so that no id comes twice even if the store is lost. Chargers
# hold it in 32 bits.
_NUMBER = """
local id = redis.call('GET', KEYS[1])
if not id then
  id = math.max((redis.call('GET', KEYS[2]) or 0) + 1, redis.call('TIME')[1] - 1704067200)
  redis.call('SET', KEYS[2], id)
  redis.call('SET', KEYS[1], id, 'EX', ARGV[1])
end
return tonumber(id)
"""


def open_key(charger: str) -> str:
    return fleet_key("ocpp", "open", escape(charger))


class RedisTransactionStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis
        self._number = redis.register_script(_NUMBER)

    def number(self, charger: str, start_key: str) -> int:
        with replicated(self._redis, _COUNTER):
            return int(self._number([_seen_key(charger, start_key), _COUNTER], [KEEP_S]))

    def settle(self, charger: str, content: Sequence[object], proposed: str) -> str:
        """The transaction chosen when this stop first came, or else `proposed`."""
        key = _seen_key(charger, digest(*content))
        with replicated(self._redis, key), self._redis.pipeline() as transaction:
            _, decided = transaction.set(key, proposed, nx=True, ex=KEEP_S).get(key).execute()
        return str(decided.decode())

    def open(self, charger: str) -> list[Transaction]:
        found = map(Transaction.model_validate_json, self._redis.hvals(open_key(charger)))
        return sorted(found, key=lambda transaction: transaction.started_at)

    def closed(self, charger: str, id: str) -> Transaction | None:
        text = self._redis.get(_closed_key(charger, id))
        return Transaction.model_validate_json(text) if text else None

    def put(self, charger: str, changed: Sequence[Transaction], events: Sequence[Event]) -> None:
        """Save transactions together with the events that must reach ingest."""
        with replicated(self._redis, _UNRECEIPTED), self._redis.pipeline() as writes:
            for transaction in changed:
                text = transaction.model_dump_json()
                if transaction.start_key:
                    writes.set(_seen_key(charger, transaction.start_key), transaction.id, ex=KEEP_S)
                if transaction.ended_at is not None:
                    writes.hdel(open_key(charger), transaction.id)
                    writes.set(_closed_key(charger, transaction.id), text, ex=KEEP_S)
                else:
                    writes.hset(open_key(charger), transaction.id, text)
            for event in events:
                text = event.model_dump_json(exclude_unset=True)
                writes.hset(_UNRECEIPTED, f"{charger}\n{event.id}", text)
            writes.execute()

    def mark_restored(self) -> None:
        """Mark those that have had no stop, so that later energy is not taken for theirs."""
        for key in self._redis.scan_iter(fleet_key("ocpp", "open", "*"), count=1000):
            for id, text in self._redis.hgetall(key).items():
                self._redis.hset(key, id, _as_restored(text))
        for key in self._redis.scan_iter(fleet_key("ocpp", "closed", "*"), count=1000):
            closed = self._redis.get(key)
            if closed and Transaction.model_validate_json(closed).end_is_presumed:
                self._redis.set(key, _as_restored(closed), xx=True, keepttl=True)

    def erase_users(self, is_theirs: IsTheirs) -> None:
        for key in self._redis.scan_iter(fleet_key("ocpp", "closed", "*"), count=1000):
            if text := self._redis.get(key):
                closed = Transaction.model_validate_json(text)
                session = session_id(unescape(key.decode().split(":")[-2]), closed.session)
                if is_theirs(session, closed.user, closed.started_at):
                    closed.user = ""
                    self._redis.set(key, closed.model_dump_json(), xx=True, keepttl=True)

    def unreceipted(self) -> list[tuple[str, Event]]:
        return [
            (name.decode().partition("\n")[0], Event.model_validate_json(text))
            for name, text in self._redis.hgetall(_UNRECEIPTED).items()
        ]

    def receipted(self, events: Sequence[tuple[str, str]]) -> None:
        """Takes pairs of charger and event id."""
        if events:
            self._redis.hdel(_UNRECEIPTED, *(f"{charger}\n{id}" for charger, id in events))


def _as_restored(text: bytes) -> str:
    marked = Transaction.model_validate_json(text).model_copy(update={"restored": True})
    return marked.model_dump_json()


def _seen_key(charger: str, content_digest: str) -> str:
    return fleet_key("ocpp", "seen", escape(charger), escape(content_digest))


def _closed_key(charger: str, id: str) -> str:
    return fleet_key("ocpp", "closed", escape(charger), escape(id))
