from pathlib import Path

import pytest

from tests.support.billing_site import MARCH, at
from tests.support.loop import Loop
from wattherd.domain.needs import Request
from wattherd.domain.time import to_iso
from wattherd.messaging import topics
from wattherd.storage.redis.forecasts import RedisForecastStore
from wattherd.storage.redis.history import RedisHistoryStore
from wattherd.storage.redis.meters import RedisBaseLoadStore
from wattherd.storage.redis.plans import RedisPlanStore
from wattherd.storage.redis.prices import RedisPriceStore


def write_nights(days, kwh=16, first_id=1):
    rows = (
        f"{id},{to_iso(at(day, 18))},{to_iso(at(day, 31))},{kwh},8,04AA11,b1\n"
        for id, day in enumerate(days, first_id)
    )
    Path("s.csv").write_text(
        "id,arrival,departure,energy_kwh,max_kw,user,station\n" + "".join(rows)
    )
    return "--sessions", "s.csv"


def write_hours(name, column, value):
    rows = (f"{to_iso(at(1, hour))},{value + hour % 24}\n" for hour in range(72))
    Path(name).write_text(f"start,{column}\n" + "".join(rows))
    return name


def test_imports_reach_the_forecaster_once_and_no_bill(make_garage, cli_json, redis):
    garage = make_garage(prices=False)
    garage.now = at(22)
    files = [*write_nights(range(1, 21)), "--prices", write_hours("p.csv", "price", 80)]
    files += ["--base-load", write_hours("l.csv", "load_kw", 20)]
    first = cli_json("import", *files, *garage.config)
    assert [
        first["sessions"]["added"],
        first["prices"]["stored"],
        first["base_load"]["stored"],
    ] == [*(20, 72, 72)]
    version = RedisHistoryStore(redis).version("default")
    again = cli_json("import", *files, *garage.config)
    assert (again["sessions"]["unchanged"], RedisHistoryStore(redis).version("default")) == (
        20,
        version,
    )
    assert not (again["prices"]["changed"] or again["base_load"]["changed"])
    assert RedisPriceStore(redis).get("default").value[0] == 80
    assert RedisBaseLoadStore(redis).get("default", "default").value[0] == 20

    Loop(redis, garage.settings, garage.now, "forecaster").step()
    assert RedisForecastStore(redis).habits("default").driver.tolist() == ["04AA11"] * 20
    garage.publish_prices()
    garage.settle(22)
    assert garage.close(MARCH).bills == ()


def test_another_export_of_the_same_sessions_doubles_none(make_garage, cli_json):
    garage = make_garage()
    garage.charge("b1", "live", 4, (18, 0), (31, 16))
    garage.settle(10)
    cli_json("import", *write_nights([1, 2]), *garage.config)
    done = cli_json("import", *write_nights([-500, 2, 3, 4, 12], 17, 900), *garage.config)
    assert done["sessions"] == {
        "added": 1,
        "changed": 1,
        "unchanged": 0,
        "skipped": {"older_than_400_days": 1, "not_over": 1, "since_the_area_went_live": 1},
    }
    assert RedisHistoryStore(garage.redis).get("default").energy_kwh.tolist() == [16, 17, 17, 16]


def test_a_refused_file_leaves_the_others_unwritten(make_garage, cli):
    garage = make_garage(prices=False, portfolio={"currency": "NOK"})
    garage.now, prices = at(22), write_hours("p.csv", "price (EUR/MWh)", 80)
    result = cli("import", *write_nights([1]), "--prices", prices, *garage.config)
    assert (result.exit_code, "NOK" in result.stderr) == (2, True)
    assert (
        "no node 'roof'"
        in cli("import", *write_nights([1]), "--node", "roof", *garage.config).stderr
    )
    assert not len(RedisHistoryStore(garage.redis).get("default"))


@pytest.mark.parametrize("shadow", [True, False])
def test_shadow_mode_plans_but_neither_bids_nor_steers(make_garage, redis, shadow):
    bidding = {"market": "day-ahead", "bidding": {"scenarios": 1}}
    garage = make_garage(portfolio=bidding, shadow=shadow)
    need = Request(energy_kwh=10, departure=at(4, 18))
    session = garage.charge("b1", "s", 4, (11.5, 0), (11.55, 0), ends=False, need=need)
    loop = Loop(redis, garage.settings, at(4, 11.6), "forecaster", "optimizer", "dispatcher")
    loop.step()
    said = {topics.parse(message.topic).kind for message in loop.published}
    assert RedisPlanStore(redis).get("default").plan.sessions == (session,)
    assert said & {"bid", "command"} == (set() if shadow else {"bid", "command"})


def charge_on_arrival(garage, day, leaves=31):
    garage.charge("b1", f"s{day}", day, (18, 0), (20, 16), (leaves, 16), tag="04AA11")


def test_reports_what_steering_would_have_saved(make_garage, cli_json):
    garage = make_garage(shadow=True)
    garage.now = at(21, 12)
    cli_json("import", *write_nights(range(-20, 21)), *garage.config)
    for day in (21, 22):
        charge_on_arrival(garage, day)
    garage.settle(23, 12)
    result = cli_json("shadow", "--report", "shadow.html", *garage.config)
    assert f"have saved {result['saving']:.2f} EUR" in Path("shadow.html").read_text(
        encoding="utf-8"
    )
    assert (result["sessions"], result["metered"]["cost"]) == (2, pytest.approx(11.6))
    assert result["wattherd"]["delivered_kwh"] == pytest.approx(32)
    best = cli_json("shadow", "--needs", "declared", *garage.config)["saving"]
    assert best == pytest.approx(7.8)
    assert best / 2 < result["saving"] <= best + 1e-6


def test_a_day_is_credited_with_a_days_part_of_the_peak_charge(make_garage, cli_json):
    garage = make_garage({"kind": "single", "peak_per_kw_month": 31}, shadow=True)
    charge_on_arrival(garage, 30, leaves=22)
    garage.settle(31)
    result = cli_json("shadow", "--needs", "declared", *garage.config)
    assert result["metered"]["peak_charge"] == pytest.approx(8)
    assert result["saving"] == pytest.approx(8 - result["wattherd"]["peak_kw"])
    assert result["saving"] > 3.5


def test_the_replay_cannot_foresee_an_early_departure_and_claims_nothing_for_it(
    make_garage, cli_json
):
    garage = make_garage(shadow=True)
    garage.now = at(21, 12)
    cli_json("import", *write_nights(range(-20, 21)), *garage.config)
    charge_on_arrival(garage, 21, leaves=20.5)
    garage.settle(22)
    result = cli_json("shadow", *garage.config)
    assert result["wattherd"]["shortfall_kwh"] > 5
    assert result["wattherd"]["cost"] < result["metered"]["cost"]
    assert result["saving"] == pytest.approx(0, abs=1e-6)
