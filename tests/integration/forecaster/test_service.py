import json
from dataclasses import replace

import numpy as np
import pytest

from tests.support.synthetic import OSLO, at, commuters, prices
from wattherd.app.forecast import forecast_fleet, forecast_prices, learn_habits
from wattherd.app.forecaster import areas
from wattherd.app.needs.expected import with_stated
from wattherd.domain.errors import InputError
from wattherd.domain.ids import session_id
from wattherd.domain.needs import NeedDefaults
from wattherd.domain.settings import Settings
from wattherd.domain.time import DAY, HOUR
from wattherd.files.write import write_prices
from wattherd.forecasting.habits import driver_key
from wattherd.messaging import topics
from wattherd.messaging.message import Message, message
from wattherd.messaging.payloads import PriceList
from wattherd.storage.redis.dead_letters import RedisDeadLetterStore
from wattherd.storage.redis.fleet import RedisFleetStore
from wattherd.storage.redis.forecasts import RedisForecastStore
from wattherd.storage.redis.history import RedisHistoryStore
from wattherd.storage.redis.keys import portfolio_key
from wattherd.storage.redis.prices import RedisPriceStore
from wattherd_forecaster.service import Forecaster

NOW = at("2019-11-19", 10)
SETTINGS = Settings(timezone=OSLO)
PRICES = prices("2019-10-01", "2019-11-30")
PRICE_FORECAST = "wattherd/v1/portfolios/default/forecast"
FLEET_FORECAST = "wattherd/v1/areas/default/forecast"


def price_message(end, start=0.0):
    listed = PriceList.of(PRICES.between(start, at(end)))
    return [message("portfolios", "default", "prices", listed)]


def heard(service, now, received=()):
    return [sent.topic for sent in service.step(now, received)]


def sample(service, name, **labels):
    return service.context.registry.get_sample_value(f"wattherd_{name}", labels)


@pytest.fixture
def service(make_context):
    return Forecaster(make_context(SETTINGS, account="forecaster"))


def test_the_store_returns_what_the_decisions_made(service, redis):
    history = with_stated(commuters("2019-11-01", 17, site="garage <ø>"), "declared")
    RedisHistoryStore(redis).put("default", history)
    assert heard(service, NOW, price_message("2019-11-20")) == [PRICE_FORECAST, FLEET_FORECAST]

    store = RedisForecastStore(redis)
    known = PRICES.between(0, at("2019-11-20"))
    wanted = forecast_prices(known, NOW, "Europe/Berlin", SETTINGS.forecast)
    np.testing.assert_equal(vars(store.prices("default")), vars(wanted))

    area = RedisFleetStore(redis, SETTINGS).load().areas["default"]
    wanted = forecast_fleet(history, NOW, OSLO, SETTINGS.forecast, area)
    stored = store.fleet("default")
    np.testing.assert_equal(stored.daily_kwh, wanted.daily_kwh)
    for ours, theirs in zip(stored.scenarios, wanted.scenarios, strict=True):
        for column in ("arrival", "departure", "energy_kwh", "max_kw"):
            np.testing.assert_allclose(getattr(ours, column), getattr(theirs, column), rtol=1e-13)
        for column in ("site", "station", "product", "battery_kwh", "arrival_soc"):
            np.testing.assert_equal(getattr(ours, column), getattr(theirs, column))

    asked = (NOW + 8 * HOUR, "driver-3", "garage <ø>", NeedDefaults())
    learned = learn_habits(history, NOW, OSLO, SETTINGS.forecast).forecast(*asked)
    loaded = store.habits("default").forecast(*asked)
    np.testing.assert_allclose(loaded.departure.hazard, learned.departure.hazard)
    assert store.fleet("default") is stored


def test_it_forecasts_only_when_inputs_or_the_day_change(service, redis, make_context):
    history = commuters("2019-11-01", 18)
    RedisHistoryStore(redis).put("default", history.take(slice(-1)))
    heard(service, NOW, price_message("2019-11-20"))
    assert heard(service, NOW + 300, price_message("2019-11-20")) == []
    assert heard(Forecaster(make_context(SETTINGS)), NOW + 600) == []

    RedisHistoryStore(redis).put("default", history.take(slice(-1, None)))
    assert heard(service, NOW + 900) == []
    assert heard(service, NOW + HOUR) == [FLEET_FORECAST]
    assert heard(service, NOW + 3 * HOUR, price_message("2019-11-21")) == [PRICE_FORECAST]
    assert heard(service, at("2019-11-20")) == [PRICE_FORECAST, FLEET_FORECAST]


def test_a_cold_start_is_stated_and_ends_as_soon_as_history_comes(service, redis):
    heard(service, NOW)
    store = RedisForecastStore(redis)
    assert store.prices("default").method == store.fleet("default").method == "cold-start"
    assert not store.habits("default")
    RedisHistoryStore(redis).put("default", commuters("2019-11-10", 8))
    assert heard(service, NOW + 300) == [FLEET_FORECAST]
    assert store.fleet("default").expected_kwh() > 0


def test_it_rebuilds_a_store_that_was_lost(service, redis):
    heard(service, NOW)
    redis.flushall()
    assert heard(service, NOW + 300) == [PRICE_FORECAST, FLEET_FORECAST]


def test_prices_are_late_until_those_that_are_due_have_come(service):
    def late(now, received=()):
        heard(service, now, received)
        return sample(service, "prices_late", portfolio="default")

    assert late(NOW) == 1
    assert late(NOW, price_message("2019-11-20")) == 0
    assert late(at("2019-11-19", 13.9)) == 0
    assert late(at("2019-11-19", 14)) == 1
    assert late(at("2019-11-19", 15), price_message("2019-11-21", at("2019-11-20", 1))) == 1
    assert late(at("2019-11-19", 15), price_message("2019-11-21")) == 0


def test_each_outcome_is_scored_once_beside_the_naive_forecast(service, redis):
    history = commuters("2019-11-01", 25)
    for number in range(7):
        now = NOW + number * DAY
        RedisHistoryStore(redis).put("default", history.take(history.departure <= now))
        heard(service, now, price_message(f"2019-11-{20 + number}"))

    def total(name, kind, **labels):
        return sample(service, f"forecast_{name}_total", portfolio="default", kind=kind, **labels)

    counts = {"price": 6 * 96, "fleet": 2, "departure": 6 * 20, "energy": 6 * 20}
    assert {kind: total("scored", kind) for kind in counts} == counts
    yesterday_missed_by = np.abs(
        np.diff(PRICES.between(at("2019-11-19"), at("2019-11-26")).value[::24])
    )
    naive = total("price_error_per_mwh", "price", model="naive")
    assert naive == pytest.approx(96 * yesterday_missed_by.sum())
    for kind, name in (("departure", "departure_error_seconds"), ("energy", "energy_error_joules")):
        assert 0 < total(name, kind, model="wattherd") < total(name, kind, model="naive")


def listed(**changes):
    hour = {"start": "2019-11-20T00:00Z", "end": "2019-11-20T01:00Z", "price": 30}
    return json.dumps({"currency": changes.pop("currency", "EUR"), "prices": [hour | changes]})


@pytest.mark.parametrize(
    ("portfolio", "payload", "cause"),
    [
        ("default", "{", "Invalid JSON"),
        ("other", listed(), "no such portfolio"),
        ("default", listed(currency="NOK"), "in NOK"),
        ("default", listed(price=1e300), "at most 1,000,000,000"),
        ("default", listed(end="2119-01-01T00:00Z"), "days ahead"),
        ("default", listed(start="2019-11-20 00:00"), "no zone"),
        ("default", " " * (9 << 20), "8 MiB"),
    ],
    ids=lambda value: value[:12],
)
def test_bad_prices_are_kept_with_the_cause_and_stop_nothing(
    service, redis, portfolio, payload, cause
):
    bad = Message(topics.topic("portfolios", portfolio, "prices"), payload.encode())
    heard(service, NOW, [bad, *price_message("2019-11-20", at("2019-11-19"))])
    [letter] = RedisDeadLetterStore(redis).newest()
    assert cause in letter.reason
    assert sample(service, "prices_refused_total") == 1
    assert len(RedisPriceStore(redis).get("default")) == 24


def test_many_areas_take_turns(make_context, monkeypatch):
    monkeypatch.setattr(areas, "AREAS_PER_STEP", 4)
    nodes = [{"id": f"home-{number}"} for number in range(10)]
    service = Forecaster(make_context(Settings(nodes=nodes)))
    steps = [[t for t in heard(service, NOW + n * 300) if "/areas/" in t] for n in range(4)]
    assert [len(step) for step in steps] == [4, 4, 2, 0]


def test_a_newer_format_is_refused(service, redis):
    heard(service, NOW)
    redis.hset(portfolio_key("default", "forecast", "prices"), "format", 2)
    with pytest.raises(InputError, match="format 2"):
        RedisForecastStore(redis).prices("default")


def test_unknown_holidays_are_refused_at_start_up(make_context):
    with pytest.raises(InputError, match="no public holidays are known for 'QQ'"):
        Forecaster(make_context(Settings(forecast={"holidays": "QQ"})))


def test_prices_come_from_a_watched_folder(make_context, redis, tmp_path):
    write_prices(tmp_path / "prices.csv", PRICES.between(0, at("2019-11-20")))
    (tmp_path / "notes.csv").write_text("no prices here")
    service = Forecaster(make_context(Settings(portfolios=[{"feeds": {"folder": tmp_path}}])))
    for step in range(3):
        heard(service, NOW + 300 * step)
    assert RedisForecastStore(redis).prices("default").method == "regression"
    assert sample(service, "price_feed_failures_total", portfolio="default", feed="folder") == 1


def test_an_untagged_driver_is_known_by_the_charger(make_context, redis):
    history = commuters("2019-11-01", 17, lambda number, day: 1, user="")
    ids = np.array([session_id("box 1", name) for name in history.id], dtype=object)
    RedisHistoryStore(redis).put("default", replace(history, id=ids))
    heard(Forecaster(make_context(Settings(chargers=[{"id": "box 1", "node": "default"}]))), NOW)
    assert RedisForecastStore(redis).habits("default").last_session(driver_key("", "box 1"))
