"""Offers that drivers may still take up, their preferences, and what is done once a session."""

import secrets
from collections.abc import Sequence
from datetime import time, timedelta
from typing import Annotated, Literal, Self, get_args

from pydantic import Field, TypeAdapter, model_validator
from redis import Redis

from wattherd.decisions.quote import VALID_S, Kind, Offer
from wattherd.domain.ids import escape
from wattherd.domain.model import Fraction, Strict
from wattherd.domain.time import DAY, local_day, local_instant
from wattherd.runtime.store.connection import fleet_key

_PREFERENCES = fleet_key("console", "preferences")
_OFFER = TypeAdapter(Offer)
_REMEMBER_S = 30 * DAY

Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
MAX_KWH = 2000
AskedKwh = Annotated[float, Field(gt=0, le=MAX_KWH)]


class Terms(Strict):
    """What a driver says of the car and the contract, for a session or for all."""

    battery_kwh: AskedKwh | None = None
    strike_price_per_mwh: Annotated[float, Field(ge=-1e6, le=1e6)] | None = None
    contract: Literal["cpl", "msl", "psc"] | None = None
    last_trip_kwh: Annotated[float, Field(ge=0, le=MAX_KWH)] | None = None
    v2g: bool = False
    reserve_soc: Fraction | None = None


_EVENING = time(17)


class Preferences(Terms):
    """Applied at each plug-in, to whatever the car has not said itself."""

    choice: Kind | None = None
    energy_kwh: AskedKwh | None = None
    leaves_at: time | None = None
    """On the fleet's wall clock, for the choice `departure`."""

    ready_by: dict[Weekday, time] = Field(default_factory=dict)
    """When the car must be ready on each day. It comes before `choice` and `leaves_at`."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.choice == "departure" and self.leaves_at is None and not self.ready_by:
            raise ValueError("the choice `departure` needs leaves_at or ready_by")
        if self.leaves_at is not None and self.leaves_at.tzinfo is not None:
            raise ValueError("leaves_at is a wall-clock time, with no zone")
        if any(clock.tzinfo is not None for clock in self.ready_by.values()):
            raise ValueError("ready_by has wall-clock times, with no zone")
        return self

    def next_departure(self, now: float, timezone: str) -> float | None:
        """The next saved time today or tomorrow.

        On a day with no time the car may leave again, so tomorrow's counts only from the evening.
        """
        today = local_day(now, timezone)
        usual = self.leaves_at if self.choice == "departure" else None
        for day in (today, today + timedelta(days=1)):
            clock = self.ready_by.get(get_args(Weekday)[day.weekday()], usual)
            if clock is not None and (instant := local_instant(day, timezone, clock)) > now:
                return instant
            if clock is None and now < local_instant(today, timezone, _EVENING):
                break
        return None


class ChoiceStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def put_offer(self, session: str, offer: Offer) -> str:
        """Returns its id. It replaces the session's last offer of its kind."""
        id = f"{offer.kind}-{secrets.token_hex(8)}"
        stored = id.encode() + b" " + _OFFER.dump_json(offer)
        self._redis.set(_offer_key(session, offer.kind), stored, ex=VALID_S)
        return id

    def offer(self, session: str, id: str) -> Offer | None:
        stored = self._redis.get(_offer_key(session, id.partition("-")[0])) or b""
        its_id, _, text = stored.partition(b" ")
        return _OFFER.validate_json(text) if text and its_id.decode() == id else None

    def drop_offers(self, session: str, kinds: Sequence[str]) -> None:
        self._redis.delete(*(_offer_key(session, kind) for kind in kinds))

    def preferences(self, driver: str) -> Preferences | None:
        text = self._redis.hget(_PREFERENCES, driver)
        return Preferences.model_validate_json(text) if text else None

    def put_preferences(self, driver: str, preferences: Preferences) -> None:
        self._redis.hset(_PREFERENCES, driver, preferences.model_dump_json(exclude_defaults=True))

    def drivers(self) -> list[str]:
        """Those who have preferences."""
        return [id.decode() for id in self._redis.hkeys(_PREFERENCES)]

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
