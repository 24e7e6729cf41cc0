"""OCPP transactions, kept so that any gateway gives a repeated message the same answer."""

import hashlib
from collections.abc import Sequence
from typing import Literal

from pydantic import BaseModel, Field
from redis import Redis

from wattherd.domain.ids import escape
from wattherd.domain.tags import TagStatus
from wattherd.domain.time import DAY
from wattherd.messaging.payloads import REPLAY_DAYS, Event
from wattherd.storage.redis.keys import fleet_key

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


class Register(BaseModel):
    """An energy register, as far as it is believed."""

    first_kwh: float | None = None
    raw_kwh: float | None = None
    at: float = 0.0
    offset_kwh: float = 0.0
    """Added to what the charger says, to bridge resets."""
    held: tuple[float, float] | None = None
    """The instant and value of a reading that later ones must settle."""
    counts_from_0: bool | None = None
    """Its readings are of the session alone, though its start gave the meter's lifetime count."""


class Drift(BaseModel):
    """The newest reading of a transaction whose start cannot be dated yet."""

    stamp: str
    heard_at: float
    import_kwh: float
    export_kwh: float | None


class Spread(BaseModel):
    """Over how many phases the charger is known to spread a limit in watts for this car."""

    phases: int = 1
    idle_since: float | None = None
    wants_trial: bool = False
    asked_a: float = 0.0
    """The minimum that we have asked of the dispatcher, for a trial."""
    trial_until: float = 0.0
    before_trial_kwh: float | None = None
    """What it had drawn, for as long as it has been seen to draw only in the trial."""


class Transaction(BaseModel, cache_strings="keys"):
    id: str
    """What the charger calls it."""
    session: str
    connector: int
    """0 until an OCPP 2 charger says which."""
    stamp: str = ""
    """The start as the charger wrote it."""
    start_key: str = ""
    """A digest of a 1.6 start's content, by which a repeat is known."""
    adopted: bool = False
    """We did not see it start."""
    knows_id: Literal["yes", "maybe", "no"] = "yes"
    """Whether the charger has its id. In 1.6 that comes in our answer, which may be lost."""
    started_at: float
    start_kwh: float | None = None
    start_export_kwh: float | None = None
    user: str = ""
    verdict: TagStatus = "Accepted"
    awaits_tag: bool = False
    """It began at the plug-in, and has had neither a tag nor power since."""
    imported: Register = Field(default_factory=Register)
    exported: Register = Field(default_factory=Register)
    min_a: float = 0.0
    """The least current that this car takes, if it has said or shown it."""
    asleep: bool = False
    """The car has taken nothing since our pause ended."""
    drift: Drift | None = None
    soc_known: bool = False
    spread: Spread = Field(default_factory=Spread)
    car_max_periods: int | None = None
    """Set once the car has stated its needs: it then gets a schedule, of at most so many."""
    places: dict[str, int] = Field(default_factory=dict)
    """For each quantity, how near to the car it has been metered."""
    estimated_kwh: float = 0.0
    """From its power, for as long as no register moves."""
    ended_at: float | None = None
    end_is_presumed: bool = False
    """Its connector fell free, and no stop has come."""
    end_kwh: float | None = None
    end_export_kwh: float | None = None


def open_key(charger: str) -> str:
    return fleet_key("ocpp", "open", escape(charger))


class RedisTransactionStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis
        self._number = redis.register_script(_NUMBER)

    def number(self, charger: str, start_key: str) -> int:
        return int(self._number([_seen_key(charger, start_key), _COUNTER], [KEEP_S]))

    def settle(self, charger: str, content: Sequence[object], proposed: str) -> str:
        """What was decided when this content first came, or else `proposed`."""
        key = _seen_key(charger, digest(*content))
        with self._redis.pipeline() as transaction:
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
        with self._redis.pipeline() as writes:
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

    def unreceipted(self) -> list[tuple[str, Event]]:
        return [
            (name.decode().partition("\n")[0], Event.model_validate_json(text))
            for name, text in self._redis.hgetall(_UNRECEIPTED).items()
        ]

    def receipted(self, events: Sequence[tuple[str, str]]) -> None:
        """Takes pairs of charger and event id."""
        if events:
            self._redis.hdel(_UNRECEIPTED, *(f"{charger}\n{id}" for charger, id in events))


def digest(*content: object) -> str:
    return hashlib.blake2b(ascii(content).encode(), digest_size=12).hexdigest()


def spare_number(start_key: str) -> int:
    """An id for when the store is away, far above those that it counts out."""
    return 2**30 + int(digest(start_key), 16) % 2**30


def _seen_key(charger: str, content_digest: str) -> str:
    return fleet_key("ocpp", "seen", escape(charger), escape(content_digest))


def _closed_key(charger: str, id: str) -> str:
    return fleet_key("ocpp", "closed", escape(charger), escape(id))
