"""The latest forecasts: a portfolio's prices, and an area's fleet and its drivers' habits.

Each is one hash that the next replaces, so the store does not grow. Arrays are little-endian
doubles, and a column of texts is its distinct names and a number for each row.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any, TypeVar

import numpy as np
from redis import Redis

from wattherd.domain.arrays import Floats, Texts
from wattherd.domain.errors import InputError
from wattherd.domain.forecasts import QUANTILES, FleetForecast, Made, PriceForecast, expected_ids
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import Slots
from wattherd.forecasting.calendar import Calendar
from wattherd.forecasting.habits import Habits
from wattherd.storage.redis.keys import area_key, portfolio_key

FORMAT = 1

_CAR_COLUMNS = (
    *("arrival", "departure", "energy_kwh", "max_kw", "battery_kwh", "arrival_soc"),
    *("site", "station", "product"),
)
_HABIT_COLUMNS = ("arrival", "departure", "energy_kwh", "driver", "site")

T = TypeVar("T")
Fields = dict[str, Any]


class RedisForecastStore:
    """Reads are cached: while a forecast stands, each costs one round trip and no parsing."""

    def __init__(self, redis: Redis) -> None:
        self._redis = redis
        self._loaded: dict[str, tuple[object, Any]] = {}

    def prices(self, portfolio: str) -> PriceForecast | None:
        return self._read(portfolio_key(portfolio, "forecast", "prices"), _to_prices)

    def fleet(self, area: str) -> FleetForecast | None:
        return self._read(area_key(area, "forecast", "fleet"), _to_fleet)

    def habits(self, area: str) -> Habits | None:
        return self._read(area_key(area, "forecast", "habits"), _to_habits)

    def prices_made(self, portfolio: str) -> Made | None:
        return self._made(portfolio_key(portfolio, "forecast", "prices"))

    def fleet_made(self, area: str) -> Made | None:
        """For the fleet forecast and the habits, which are stored together."""
        return self._made(area_key(area, "forecast", "fleet"))

    def put_prices(self, portfolio: str, forecast: PriceForecast, made: Made) -> None:
        fields = vars(forecast) | {"slots": asdict(forecast.slots)}
        self._write({portfolio_key(portfolio, "forecast", "prices"): fields}, made)

    def put_fleet(self, area: str, forecast: FleetForecast, habits: Habits, made: Made) -> None:
        cars = Sessions.join(forecast.scenarios)
        fleet = {name: getattr(cars, name) for name in _CAR_COLUMNS} | {
            "sizes": [len(scenario) for scenario in forecast.scenarios],
            **{n: getattr(forecast, n) for n in ("day_edges", "weights", "daily_kwh", "method")},
        }
        learned = {name: getattr(habits, name) for name in _HABIT_COLUMNS}
        learned["calendar"] = asdict(habits.calendar)
        key = area_key(area, "forecast")
        self._write({f"{key}:fleet": fleet, f"{key}:habits": learned}, made)

    def note_daily_kwh(self, area: str, day: int, quantiles: Floats) -> None:
        """Keep the first forecast of a day's energy, to score it when the day is known."""
        key = area_key(area, "forecast", "unscored")
        self._redis.hsetnx(key, str(day), json.dumps(quantiles.tolist()))

    def take_daily_kwh(self, area: str, last_day: int) -> dict[int, Floats]:
        """Remove and return the notes for the days up to `last_day`."""
        key = area_key(area, "forecast", "unscored")
        due = {d: kwh for d, kwh in self._redis.hgetall(key).items() if int(d) <= last_day}
        if due:
            self._redis.hdel(key, *due)
        return {int(day): np.array(json.loads(kwh)) for day, kwh in due.items()}

    def _made(self, key: str) -> Made | None:
        made = self._redis.hget(key, "made")
        return None if made is None else Made(*json.loads(made))

    def _write(self, by_key: Mapping[str, Fields], made: Made) -> None:
        with self._redis.pipeline() as transaction:
            for key, fields in by_key.items():
                transaction.delete(key)
                transaction.hset(key, mapping=_pack(fields) | {"made": json.dumps(made)})
                self._loaded.pop(key, None)
            transaction.execute()

    def _read(self, key: str, build: Callable[[Fields], T]) -> T | None:
        if key not in self._loaded or self._loaded[key][0] != self._redis.hget(key, "made"):
            stored = self._redis.hgetall(key)
            self._loaded[key] = stored.get(b"made"), build(_unpack(stored)) if stored else None
        found: T | None = self._loaded[key][1]
        return found


def _pack(fields: Fields) -> dict[Any, Any]:
    plain: Fields = {}
    names: dict[str, list[str]] = {}
    arrays: dict[str, bytes] = {}
    for name, value in fields.items():
        if not isinstance(value, np.ndarray):
            plain[name] = value
        elif value.dtype == object:
            numbers: dict[str, int] = {}
            codes = [numbers.setdefault(text, len(numbers)) for text in value.tolist()]
            names[name], arrays[f"array:{name}"] = list(numbers), np.array(codes, "<u4").tobytes()
        else:
            arrays[f"array:{name}"] = value.astype("<f8").tobytes()
    return {"format": FORMAT, "plain": json.dumps(plain), "names": json.dumps(names), **arrays}


def _unpack(stored: Mapping[Any, Any]) -> Fields:
    if (found := int(stored[b"format"])) > FORMAT:
        raise InputError(
            f"a stored forecast has format {found}; this Wattherd reads up to {FORMAT}"
        )
    fields: Fields = json.loads(stored[b"plain"])
    names = json.loads(stored[b"names"])
    for field, data in stored.items():
        kind, _, name = field.decode().partition(":")
        if name in names:
            texts: Texts = np.array(names[name], dtype=object)
            fields[name] = texts[np.frombuffer(data, "<u4")]
        elif kind == "array":
            fields[name] = np.frombuffer(data, "<f8")
    return fields


def _to_prices(fields: Fields) -> PriceForecast:
    slots = Slots(**fields["slots"])
    tables = {name: fields[name].reshape(-1, slots.count) for name in ("scenarios", "quantiles")}
    fields.update(tables, slots=slots, published=fields["published"] > 0)
    return PriceForecast(**fields)


def _to_fleet(fields: Fields) -> FleetForecast:
    edges = np.cumsum([0, *fields["sizes"]])
    cars = Sessions.of(id=expected_ids(edges[-1]), **{n: fields[n] for n in _CAR_COLUMNS})
    scenarios = tuple(cars.take(slice(*edges[n : n + 2])) for n in range(len(edges) - 1))
    daily_kwh = fields["daily_kwh"].reshape(len(QUANTILES), -1)
    return FleetForecast(
        fields["day_edges"], scenarios, fields["weights"], daily_kwh, fields["method"]
    )


def _to_habits(fields: Fields) -> Habits:
    return Habits(Calendar(**fields.pop("calendar")), **fields)
