"""Calls for what an area offers, through the real optimizer, dispatcher and simulator."""

import json

import jsonschema
import numpy as np
import pytest

from tests.support.loop import Loop
from wattherd.domain.flex import AreaFlex
from wattherd.domain.grid import TemporaryLimit
from wattherd.domain.series import Prices
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.domain.time import HOUR, MINUTE, Slots, from_iso, to_iso
from wattherd.files.write import write_prices, write_sessions
from wattherd.messaging.message import Message, message
from wattherd.messaging.schemas import schema_text
from wattherd.planning import SolverError
from wattherd.simulation.demo.play import STEPPED_CONTROL
from wattherd.simulation.meters import SimulatedMeters
from wattherd.storage.redis.flex import RedisFlexStore
from wattherd.storage.redis.prices import RedisPriceStore

START = from_iso("2026-01-15T14:00:00Z")
CHEAP_NOW = [10, 20, 100, 200, 200, 200]
DEAR_NOW = [400, 300, 20, 10, 10, 200]
NEEDS_KWH = [16.0, 14.0, 12.0, 9.0]
STAYS_H = np.array([1.75, 2.0, 3.5, 3.5])
"""The first two are in a hurry."""
BASE_KW = 5.0


class Site:
    """Four cars beside a building, a quarter of an hour after they came."""

    def __init__(self, redis, folder, prices, limit_kw, step_minutes):
        self.folder, self.redis = folder, redis
        leave, ids = START + STAYS_H * HOUR, list("abcd")
        told = {"stated_departure": leave, "stated_energy_kwh": NEEDS_KWH}
        cars = Sessions.of([START + 60] * 4, leave, NEEDS_KWH, id=ids, station=ids, **told)
        priced = Prices.on(Slots(START, HOUR, len(prices)), prices)
        write_sessions(folder / "sessions.csv", cars)
        write_prices(folder / "prices.csv", priced)
        RedisPriceStore(redis).put("default", priced)
        settings = Settings(
            servers={"state_dir": folder},
            simulator={"sessions": folder / "sessions.csv", "prices": folder / "prices.csv"},
            clock={"kind": "stepped"},
            control=STEPPED_CONTROL,
            planning={"step_minutes": step_minutes},
            portfolios=[{"market": "spot"}],
            nodes=[{"id": "site", "limit_kw": limit_kw, "base_load_kw": BASE_KW}],
            chargers=[{"id": id, "node": "site"} for id in ids],
        )
        self.loop = Loop(redis, settings, START, "simulator", "ingest", "optimizer", "dispatcher")
        self.loop.step()
        self.loop.run(15 * MINUTE)

    def offer(self, minutes):
        return next(
            o for o in RedisFlexStore(self.redis).get("site").offers if o.minutes == minutes
        )

    def shed(self, offer):
        limit = TemporaryLimit(
            id="call", node="site", start=offer.start, end=offer.end, limit_kw=offer.shed_limit_kw
        )
        self.loop.publish(message("areas", "site", "limit", limit))
        self.loop.step()

    def boost(self, sessions, on):
        for session in sessions:
            name = session.rpartition(":")[2]
            event = {"id": f"boost-{on}", "type": "need", "session": name}
            event |= {"at": to_iso(self.loop.clock.now()), "need": {"charge_now": on}}
            topic = f"wattherd/v1/chargers/{name}/event"
            self.loop.publish(Message(topic, json.dumps(event).encode()))
        self.loop.step()

    def mean_kw(self, offer):
        """Runs to the end, where every need must be met, and gives the offer's metered power."""
        self.loop.run(START + STAYS_H.max() * HOUR + 300 - self.loop.clock.now())
        self.loop.stop("simulator")
        meters = SimulatedMeters.read(self.folder)
        assert [kwh for _, kwh in sorted(meters.session_kwh.items())] == pytest.approx(
            NEEDS_KWH, abs=0.01
        )
        assert meters.exceeded_kwh == 0
        kwh = sum(v for m, v in meters.minute_kwh.items() if offer.start <= m * 60 < offer.end)
        return kwh / offer.minutes * 60


@pytest.fixture
def site(redis, tmp_path):
    return lambda prices, limit_kw=60, step=15: Site(redis, tmp_path, prices, limit_kw, step)


@pytest.mark.parametrize(
    ("minutes", "limit_kw", "step"), [(15, 60, 60), (60, 60, 15), (60, 33, 15)]
)
def test_the_stated_shed_is_delivered_and_no_need_is_missed(site, minutes, limit_kw, step):
    here = site(CHEAP_NOW, limit_kw, step)
    offer = here.offer(minutes)
    assert 8 < offer.shed_kw < offer.baseline_kw
    here.shed(offer)
    assert offer.baseline_kw - here.mean_kw(offer) >= offer.shed_kw - 0.1


def test_the_baseline_is_what_flows_without_a_call(site):
    here = site(CHEAP_NOW)
    offer = here.offer(60)
    assert here.mean_kw(offer) == pytest.approx(offer.baseline_kw, rel=0.03)


@pytest.mark.parametrize(
    ("minutes", "limit_kw", "step"), [(15, 60, 60), (60, 60, 15), (15, 33, 15)]
)
def test_the_stated_addition_is_delivered_and_no_need_is_missed(site, minutes, limit_kw, step):
    here = site(DEAR_NOW, limit_kw, step)
    offer = here.offer(minutes)
    assert offer.add_kw > 3
    here.boost(offer.add_sessions, True)
    here.loop.run(minutes * MINUTE)
    here.boost(offer.add_sessions, False)
    added_kw = here.mean_kw(offer) - offer.baseline_kw
    assert offer.add_kw <= added_kw < offer.add_kw + 5


def test_it_is_published_each_quarter_hour_even_with_hourly_plans_and_measured(site, redis):
    loop = site(CHEAP_NOW, step=60).loop
    told = [m.payload for m in loop.published if m.topic == "wattherd/v1/areas/site/flex"]
    jsonschema.validate(json.loads(told[-1]), json.loads(schema_text("flex")))
    empty, flex = map(AreaFlex.model_validate_json, told)
    assert (empty.cars, empty.offers[0].shed_kw, empty.offers[0].shed_limit_kw) == (0, 0, None)
    assert flex == RedisFlexStore(redis).get("site")
    assert (flex.cars, flex.battery.assumed_cars) == (4, 4)
    assert flex.battery.hourly_kwh[0] > flex.battery.hourly_kwh[3] > flex.battery.hourly_kwh[4] == 0

    def metric(name, **labels):
        return loop.metric("optimizer", f"wattherd_flex_{name}", area="site", **labels)

    assert metric("shed_watts", minutes="60") == pytest.approx(1000 * flex.offers[1].shed_kw)
    assert metric("add_watts", minutes="15") == pytest.approx(1000 * flex.offers[0].add_kw)
    assert metric("value_joules") == pytest.approx(3.6e6 * flex.battery.value_kwh)
    assert metric("battery_joules", direction="charge") == 3.6e6 * flex.battery.charge_kwh


def test_a_failure_withdraws_the_metrics_and_charging_goes_on(site, monkeypatch):
    def fail(*_):
        raise SolverError("no plan")

    here = site(CHEAP_NOW)
    monkeypatch.setattr("wattherd_optimizer.flex.area_flex", fail)
    assert here.mean_kw(here.offer(15)) > 0
    assert here.loop.metric("optimizer", "wattherd_flex_failures_total") > 0
    assert here.loop.metric("optimizer", "wattherd_flex_value_joules", area="site") is None
    assert here.loop.metric("optimizer", "wattherd_plan_failures_total") == 0
