"""Forecasts as JSON and as CSV."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from wattherd.domain.forecasts import QUANTILES, FleetForecast, PriceForecast
from wattherd.domain.time import to_iso
from wattherd.files.write import CsvTable, iso_times

if TYPE_CHECKING:
    from wattherd.app.forecast_replay import DayAhead

CsvFiles = dict[str, CsvTable]
"""By the name of the file."""

FILES = ("price_forecast.csv", "fleet_forecast.csv", "fleet_scenarios.csv", "forecast_scores.csv")
_PRICE_FILE, _FLEET_FILE, _CARS_FILE, _SCORE_FILE = FILES
_NAMES = [f"p{level * 100:02.0f}" for level in QUANTILES]
_CAR_KEYS = ("arrival", "departure", "energy_kwh", "max_kw", "site")


def day_json(ahead: "DayAhead") -> dict[str, Any]:
    return {
        "day": ahead.day.isoformat(),
        "prices": ahead.prices and _price_json(ahead.prices),
        "fleet": ahead.fleet and _fleet_json(ahead.fleet),
        "scores": {kind: score.summary() for kind, score in ahead.scores.items() if score.count},
    }


def _price_json(prices: PriceForecast) -> dict[str, Any]:
    scenarios = zip(prices.weights.tolist(), prices.scenarios.round(4).tolist(), strict=True)
    return {
        "method": prices.method,
        "currency": prices.currency,
        "start": iso_times(prices.slots.starts),
        "end": to_iso(prices.slots.end),
        "mean": prices.mean.value.round(4).tolist(),
        "quantiles": dict(zip(_NAMES, prices.quantiles.round(4).tolist(), strict=True)),
        "scenarios": [{"weight": weight, "price": price} for weight, price in scenarios],
    }


def _fleet_json(fleet: FleetForecast) -> dict[str, Any]:
    return {
        "method": fleet.method,
        "expected_kwh": fleet.expected_kwh(),
        "quantiles": dict(zip(_NAMES, fleet.daily_kwh[:, 0].tolist(), strict=True)),
        "scenarios": [
            {
                "weight": float(weight),
                "energy_kwh": float(fleet.scenarios[number].energy_kwh.sum()),
                "sessions": [
                    dict(zip(_CAR_KEYS, car, strict=True)) for car in _cars(fleet, number)
                ],
            }
            for number, weight in enumerate(fleet.weights)
        ],
    }


def _cars(fleet: FleetForecast, scenario: int) -> Iterable[tuple[object, ...]]:
    cars = fleet.scenarios[scenario]
    times = iso_times(cars.arrival.round()), iso_times(np.ceil(cars.departure))
    return zip(*times, cars.energy_kwh.tolist(), cars.max_kw.tolist(), cars.site, strict=True)


def day_csv(ahead: "DayAhead") -> CsvFiles:
    files: CsvFiles = {}
    if prices := ahead.prices:
        scenarios = [f"scenario_{n} (weight {w:.4f})" for n, w in enumerate(prices.weights, 1)]
        values = np.vstack([prices.mean.value, prices.quantiles, prices.scenarios]).round(4)
        edges = iso_times(prices.slots.edges)
        rows = zip(edges[:-1], edges[1:], *values, strict=True)
        files[_PRICE_FILE] = ("start", "end", "price", *_NAMES, *scenarios), rows
    if fleet := ahead.fleet:
        energies = np.r_[fleet.expected_kwh(), fleet.daily_kwh[:, 0]].round(3)
        header = ("day", "expected_kwh", *(f"{name}_kwh" for name in _NAMES))
        files[_FLEET_FILE] = header, [(ahead.day, *energies)]
        cars = ((n + 1, w, *car) for n, w in enumerate(fleet.weights) for car in _cars(fleet, n))
        files[_CARS_FILE] = ("scenario", "weight", *_CAR_KEYS), cars
    return files


def score_csv(days: Sequence["DayAhead"]) -> CsvFiles:
    """Some day must have a score."""
    daily = [
        {"day": ahead.day, "forecast": kind, **score.summary()}
        for ahead in days
        for kind, score in ahead.scores.items()
        if score.count
    ]
    return {_SCORE_FILE: (list(daily[0]), (row.values() for row in daily))}
