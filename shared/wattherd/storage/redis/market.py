"""Bids, positions, and each area's share of its portfolio's position.

Per portfolio, the hash `market` holds `bid:<day>`, and the position as `derived:<day>` (from
published prices) and `reported:<day>` (by the other party, which wins). `priced:<day>` has
the prices that were reported, and `warning-*:<day>` what the operator should know. A bid's day is
the auction's, and the others' the portfolio's. Per area, `share`.
"""

from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from itertools import compress

import numpy as np
from redis import Redis

from wattherd.domain.arrays import Floats
from wattherd.domain.positions import Bid, PositionSource, WarningTopic
from wattherd.domain.series import Series
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import Slots, local_day
from wattherd.messaging.payloads import SETTLE_DAYS
from wattherd.storage.redis.keys import area_key, portfolio_key

KEEP_DAYS = SETTLE_DAYS
"""Longer than late meter data can restate a day."""

_HELD: tuple[PositionSource, ...] = ("derived", "reported")


def market_key(portfolio: str) -> str:
    return portfolio_key(portfolio, "market")


def bid_field(bid: Bid) -> dict[str, bytes]:
    return {f"bid:{bid.day}": bid.model_dump_json().encode()}


def position_field(
    portfolio: Portfolio, day: date, source: PositionSource, position_kw: Series
) -> dict[str, bytes]:
    slots = Slots.of_day(day, portfolio.timezone)
    return {f"{source}:{day}": _pack(slots, position_kw.mean_on(slots))}


def warning_field(topic: WarningTopic, day: date) -> str:
    return f"warning-{topic}:{day}"


class RedisMarketStore:
    """Reads for everyone. The bidder writes the fields above through its lease."""

    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def bid(self, portfolio: str, day: date) -> Bid | None:
        stored = self._redis.hget(market_key(portfolio), f"bid:{day}")
        return None if stored is None else Bid.model_validate_json(stored)

    def day_position(
        self, portfolio: str, day: date, sources: tuple[PositionSource, ...] = _HELD
    ) -> Series:
        """In kW by quarter-hour; empty if the day has none."""
        stored = self._redis.hmget(market_key(portfolio), [f"{source}:{day}" for source in sources])
        layers = [_unpack(packed) for packed in stored if packed]
        if not layers:
            return Series.empty()
        (slots, below), (_, above) = layers[0], layers[-1]
        return Series.on(slots, np.where(np.isnan(above), below, above))

    def warning(self, portfolio: str, topic: WarningTopic, day: date) -> str | None:
        stored = self._redis.hget(market_key(portfolio), warning_field(topic, day))
        return None if stored is None else stored.decode()

    def position(
        self,
        portfolio: Portfolio,
        start: float,
        end: float,
        sources: tuple[PositionSource, ...] = _HELD,
    ) -> Series:
        """The position in kW, with gaps where nothing has cleared."""
        first, last = (local_day(instant, portfolio.timezone) for instant in (start, end))
        days = (first + timedelta(days=n) for n in range((last - first).days + 1))
        parts = [Series.empty(), *(self.day_position(portfolio.id, day, sources) for day in days)]
        columns = (np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0]))
        return Series(*columns).between(start, end)

    def positions(self, portfolio: str) -> dict[date, int]:
        """The days that have a position, each with a number that changes when the position does."""
        found: dict[date, int] = {}
        days = [f for f in self._redis.hkeys(market_key(portfolio)) if f.decode().startswith(_HELD)]
        stored = self._redis.hmget(market_key(portfolio), days) if days else []
        for field, packed in zip(days, stored, strict=True):
            found[_day(field)] = found.get(_day(field), 0) ^ hash((field, packed))
        return found

    def expired(self, portfolio: str, today: date) -> list[str]:
        fields = self._redis.hkeys(market_key(portfolio))
        return [field.decode() for field in fields if (today - _day(field)).days > KEEP_DAYS]

    def share(self, area: str) -> Series:
        """The area's share of the position in kW, with gaps where nothing has cleared."""
        stored = self._redis.get(area_key(area, "share"))
        return Series.empty() if stored is None else Series.on(*_unpack(stored))

    def put_shares(self, slots: Slots, shares_kw: Mapping[str, Floats]) -> list[str]:
        """Returns the areas whose share on these slots has changed by more than a watt."""
        with self._redis.pipeline(transaction=False) as writes:
            for area, kw in shares_kw.items():
                writes.set(area_key(area, "share"), _pack(slots, kw), get=True)
            replaced = writes.execute()
        return [
            area
            for (area, kw), old in zip(shares_kw.items(), replaced, strict=True)
            if old is None
            or not np.allclose(Series.on(*_unpack(old)).mean_on(slots), kw, 0, 1e-3, equal_nan=True)
        ]

    def drop_shares(self, areas: Sequence[str]) -> list[str]:
        """Returns the areas that had one."""
        with self._redis.pipeline(transaction=False) as writes:
            for area in areas:
                writes.delete(area_key(area, "share"))
            return list(compress(areas, writes.execute()))


def _day(field: bytes) -> date:
    return date.fromisoformat(field.decode().partition(":")[2])


def _pack(slots: Slots, values: Floats) -> bytes:
    return bytes(np.r_[slots.start, slots.step_s, values].astype("<f8").tobytes())


def _unpack(packed: bytes) -> tuple[Slots, Floats]:
    numbers = np.frombuffer(packed, "<f8")
    return Slots(float(numbers[0]), int(numbers[1]), len(numbers) - 2), numbers[2:]
