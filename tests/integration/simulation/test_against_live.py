"""The backtest has no dispatcher, broker or store, and leaving them out changes little."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from tests.support.backtest_cases import FLEET, PRICES, case_of
from tests.support.loop import Loop
from tests.support.synthetic import OSLO, at
from wattherd.app.needs.expected import with_stated
from wattherd.app.settle import SettlementReader
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.domain.time import HOUR
from wattherd.files.write import write_prices, write_sessions
from wattherd.simulation.backtest import baselines
from wattherd.simulation.backtest.costs import settle
from wattherd.simulation.backtest.steering import steer
from wattherd.simulation.demo.play import STEPPED_CONTROL
from wattherd.simulation.meters import SimulatedMeters
from wattherd.storage.redis.history import RedisHistoryStore
from wattherd.storage.redis.prices import RedisPriceStore
from wattherd.storage.store import LiveStore

DAY = date(2019, 11, 19)


def test_one_day_agrees_with_the_live_services_to_one_percent(redis, tmp_path):
    """Bids on two days, a limit that binds, and the ledger's bill with its imbalance."""
    past = FLEET.take(FLEET.arrival < at("2019-11-19"))
    past = replace(past, energy_kwh=past.energy_kwh * 2, site=np.full(len(past), "area", object))
    past = with_stated(past, "declared")
    cars = FLEET.arriving(DAY, DAY, OSLO)
    cars = replace(
        cars,
        arrival=cars.arrival.round(),
        departure=cars.departure.round(),
        energy_kwh=cars.energy_kwh * 2,
        station=np.array(list("abcdef"), object),
        stated_departure=cars.departure.round(),
        stated_energy_kwh=cars.energy_kwh * 2,
    )
    # In a small currency, or the ledger's rounding to cents would be 1% of this bill.
    # Prices move smoothly: at a sharp step, the minutes by which control lags cost a few percent.
    swing = np.cos((PRICES.start - at("2019-11-19", 3.3)) * 2 * np.pi / (24 * HOUR))
    prices = replace(PRICES, value=450 - 130 * swing)
    case = case_of(
        Sessions.join([past, cars]),
        prices,
        days=(DAY, DAY),
        market="day-ahead",
        limit_kw=25,
        chargers=[{"id": id, "node": "area", "max_kw": 7.2, "phases": 1} for id in cars.station],
    )
    ours = settle(case, steer(case))
    assert ours.peak_kw == pytest.approx(25) and ours.costs["imbalance"] > 0
    assert ours.cost.sum() < 0.8 * settle(case, baselines.direct(case)).cost.sum()

    write_sessions(tmp_path / "sessions.csv", cars)
    write_prices(tmp_path / "prices.csv", prices)
    ended_first = past.departure < at("2019-11-18", 11)
    RedisHistoryStore(redis).put("area", past.take(ended_first))
    RedisPriceStore(redis).put("default", prices.between(0, at("2019-11-19")))
    live = {
        "servers": {"state_dir": tmp_path},
        "simulator": {"sessions": tmp_path / "sessions.csv", "prices": tmp_path / "prices.csv"},
        "clock": {"kind": "stepped"},
        "control": STEPPED_CONTROL,
    }
    settings = Settings.model_validate(dict(case.settings) | live)
    services = "simulator", "ingest", "forecaster", "optimizer", "dispatcher"
    loop = Loop(redis, settings, at("2019-11-18", 11), *services)
    loop.step()
    loop.run(2 * HOUR, step_s=HOUR / 2)
    loop.run(20 * HOUR, step_s=4 * HOUR)
    RedisHistoryStore(redis).put("area", past.take(~ended_first))
    loop.step(2 * HOUR)
    loop.run(12 * HOUR, step_s=HOUR / 2)
    loop.run(8 * HOUR)
    loop.run(2 * HOUR, step_s=HOUR / 2)
    loop.run(16 * HOUR, step_s=4 * HOUR)
    loop.stop("simulator")

    meters, reader = (
        SimulatedMeters.read(tmp_path),
        SettlementReader(LiveStore(redis, settings), settings.portfolios[0]),
    )
    reader.refresh()
    days = [reader.statement(day, loop.clock.now()).totals for day in (DAY, date(2019, 11, 20))]
    assert sum(meters.session_kwh.values()) == pytest.approx(ours.delivered_kwh.sum(), rel=0.01)
    assert sum(float(day.cost) for day in days) == pytest.approx(ours.cost.sum(), rel=0.01)
    bought_kwh = ours.position_kw.sum() * case.slots.hours
    assert sum(day.position_kwh for day in days) == pytest.approx(bought_kwh, rel=0.01)
    assert meters.peak_kw["area"] == pytest.approx(ours.peak_kw, rel=0.01)
