"""Offers that drivers may still take up, their preferences, and what is done once a session."""

import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from pydantic import TypeAdapter
from redis import Redis
from redis.exceptions import LockError

from wattherd.domain.ids import escape
from wattherd.domain.offers import VALID_S, ChargingOffer
from wattherd.domain.preferences import Preferences
from wattherd.domain.time import DAY
from wattherd.storage.redis.keys import area_key, fleet_key

_PREFERENCES = fleet_key("console", "preferences")
_OFFER = TypeAdapter(ChargingOffer)
_REMEMBER_S = 30 * DAY
_LOCK_S = 30


class RedisChoiceStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def put_offer(self, session: str, offer: ChargingOffer) -> str:
        """Returns its id. It replaces the session's last offer of its kind."""
        id = f"{offer.kind}-{secrets.token_hex(8)}"
        stored = id.encode() + b" " + _OFFER.dump_json(offer)
        self._redis.set(_offer_key(session, offer.kind), stored, ex=VALID_S)
        return id

    def offer(self, session: str, id: str) -> ChargingOffer | None:
        stored = self._redis.get(_offer_key(session, id.partition("-")[0])) or b""
        its_id, _, text = stored.partition(b" ")
        return _OFFER.validate_json(text) if text and its_id.decode() == id else None

    def drop_offers(self, session: str, kinds: Sequence[str]) -> None:
        self._redis.delete(*(_offer_key(session, kind) for kind in kinds))

    def put_chosen(self, session: str, offer: ChargingOffer) -> None:
        key = fleet_key("console", "chosen", session)
        self._redis.set(key, _OFFER.dump_json(offer), ex=_REMEMBER_S)

    def chosen(self, session: str) -> ChargingOffer | None:
        """The offer that was taken up last."""
        text = self._redis.get(fleet_key("console", "chosen", session))
        return _OFFER.validate_json(text) if text else None

    @contextmanager
    def promising(self, area: str) -> Iterator[bool]:
        """One promise at a time in an area. False if the wait for it ran out."""
        key = area_key(area, "promising")
        lock = self._redis.lock(key, _LOCK_S, sleep=0.02, blocking_timeout=10)
        try:
            yield lock.acquire()
        finally:
            with suppress(LockError):
                lock.release()

    def preferences(self, driver: str) -> Preferences | None:
        text = self._redis.hget(_PREFERENCES, driver)
        return Preferences.model_validate_json(text) if text else None

    def put_preferences(self, driver: str, preferences: Preferences) -> None:
        self._redis.hset(_PREFERENCES, driver, preferences.model_dump_json(exclude_defaults=True))

    def forget(self, *drivers: str) -> None:
        if drivers:
            self._redis.hdel(_PREFERENCES, *drivers)

    def claim(self, task: str, for_s: int = _REMEMBER_S) -> bool:
        """True for one caller only, of any replica, until `for_s` real seconds have passed."""
        return bool(self._redis.set(fleet_key("console", "done", task), 0, nx=True, ex=for_s))

    def finish(self, task: str) -> None:
        """Let nobody claim it again."""
        self._redis.set(fleet_key("console", "done", task), 1, ex=_REMEMBER_S)

    def is_finished(self, task: str) -> bool:
        return bool(self._redis.get(fleet_key("console", "done", task)) == b"1")


def _offer_key(session: str, kind: str) -> str:
    return fleet_key("console", "offer", session, escape(kind))
