import json
from datetime import timedelta

import numpy as np
import pytest

from tests.support.market import (
    BID_TIME,
    DELIVERY,
    MIDNIGHT,
    THREE_DAYS,
    at,
    cars,
    configured,
    fleet_forecast,
    hourly,
    price_forecast,
)
from wattherd.app.bid.positions import doubts
from wattherd.domain.forecasts import Made
from wattherd.domain.positions import Bid
from wattherd.domain.series import Prices, Series
from wattherd.domain.time import HOUR, Slots, to_iso
from wattherd.forecasting.calendar import Calendar
from wattherd.forecasting.habits import Habits
from wattherd.messaging import topics
from wattherd.messaging.message import Message
from wattherd.messaging.payloads import Event
from wattherd.planning import SolverError
from wattherd.planning.highs import Highs
from wattherd.runtime.config import write_settings
from wattherd.storage.redis.dead_letters import RedisDeadLetterStore
from wattherd.storage.redis.forecasts import RedisForecastStore
from wattherd.storage.redis.history import RedisHistoryStore
from wattherd.storage.redis.intake import RedisIntakeStore
from wattherd.storage.redis.market import RedisMarketStore
from wattherd.storage.redis.meters import RedisBaseLoadStore
from wattherd.storage.redis.prices import RedisPriceStore
from wattherd.storage.store import LiveStore
from wattherd_optimizer.bidding import Bidding

HOURS = Slots(MIDNIGHT, HOUR, 24)
GATE = at(-12)


def foresee(redis, area="default", fleet=None):
    store = RedisForecastStore(redis)
    store.put_prices("default", price_forecast(hourly(h3=10)), Made(0, ""))
    habits = Habits.learn(cars([], [], []), BID_TIME, Calendar("UTC"))
    store.put_fleet(area, fleet_forecast(fleet or cars(1, 6, 5)), habits, Made(0, ""))


def publish_prices(redis):
    RedisPriceStore(redis).put("default", Prices.on(HOURS, hourly(h3=10)))


def bids(outbox):
    return [Bid.model_validate_json(m.payload) for m in outbox if m.topic.endswith("/bid")]


def share(redis, area="default"):
    return RedisMarketStore(redis).share(area).mean_on(HOURS)


def cleared(hour, kwh, portfolio="default"):
    volumes = [{"start": to_iso(at(hour)), "end": to_iso(at(hour + 1)), "volume": kwh}]
    payload = json.dumps({"unit": "kWh", "volumes": volumes}).encode()
    return Message(topics.topic("portfolios", portfolio, "cleared"), payload)


@pytest.fixture
def start(make_context):
    def started(portfolio=None, **tables):
        context = make_context(configured(portfolio, **tables), account="optimizer")
        part = Bidding(context)
        part.metric = lambda name, **labels: context.registry.get_sample_value(name, labels)
        return part

    return started


def test_bids_once_before_the_gate_and_holds_what_the_prices_clear(redis, start):
    foresee(redis)
    part = start()
    assert part.step(BID_TIME - 300, []) == []
    [bid] = bids(part.step(BID_TIME, []))
    assert (bid.id, bid.revision, bid.fallback) == ("default-2024-03-05", 1, None)
    assert part.step(GATE, []) == [] and np.isnan(share(redis)).all()

    publish_prices(redis)
    kinds = [topics.parse(m.topic).kind for m in part.step(at(-11), [])]
    assert kinds == ["position", "share"]
    assert share(redis) == pytest.approx(hourly(0, h3=5))
    assert part.step(at(3), []) == []
    assert part.metric("wattherd_position_watts", portfolio="default") == pytest.approx(5000)


def test_a_restart_resends_the_same_bid_whatever_the_forecast_says_by_then(redis, start):
    foresee(redis)
    first = start()
    sent = bids(first.step(BID_TIME, []))
    first.close()
    foresee(redis, fleet=cars(1, 6, 30))
    assert bids(start().step(BID_TIME + 600, [])) == sent


def test_a_replica_that_lost_its_lease_does_not_act(redis, start):
    foresee(redis)
    paused = start()
    paused.step(BID_TIME - 300, [])
    paused.close()
    other = start()
    other.step(BID_TIME - 300, [])
    assert len(bids(paused.step(BID_TIME, []) + other.step(BID_TIME, []))) == 1


def test_a_failed_solve_sends_a_safe_bid_and_revises_it_while_the_gate_is_open(
    redis, start, monkeypatch
):
    def fail(_):
        raise SolverError("out of time")

    foresee(redis)
    part = start()
    with monkeypatch.context() as patch:
        patch.setattr(Highs, "solve", fail)
        [safe] = bids(part.step(BID_TIME, []))
        assert bids(part.step(BID_TIME + 300, [])) == []
    assert [c.points[0].volume for c in safe.curves[:7]] == [0, 1, 1, 1, 1, 1, 0]
    assert (
        part.metric("wattherd_bid_fallbacks_total", portfolio="default", reason="failed-solve") == 1
    )
    assert part.metric("wattherd_bid_is_fallback", portfolio="default") == 1
    [better] = bids(part.step(BID_TIME + 600, []))
    assert (better.id, better.revision, better.fallback) == (safe.id, 2, None)
    assert part.metric("wattherd_bid_is_fallback", portfolio="default") == 0


@pytest.mark.parametrize(("route", "held_kw"), [("balance-party", 1), ("exchange", np.nan)])
def test_after_a_missed_gate_only_a_nomination_counts_as_bought(redis, start, route, held_kw):
    foresee(redis)
    publish_prices(redis)
    part = start({"bidding": {"route": route}})
    [late] = bids(part.step(GATE + HOUR, []))
    assert late.fallback == "missed-gate"
    assert (
        part.metric("wattherd_bid_fallbacks_total", portfolio="default", reason="missed-gate") == 1
    )
    assert share(redis)[3] == pytest.approx(held_kw, nan_ok=True)
    assert bids(part.step(GATE + 2 * HOUR, [])) == []


def test_with_no_forecast_it_repeats_an_earlier_position(redis, start):
    part = start()
    [bid] = bids(part.step(BID_TIME, [cleared(-20, 9)]))
    assert (bid.fallback, bid.curves[4].points[0].volume) == ("no-forecast", 9)


def test_reported_volumes_replace_derived_ones_and_bad_reports_change_nothing(redis, start):
    foresee(redis)
    part = start()
    part.step(BID_TIME, [])
    part.step(at(-11.2), [cleared(3, 4)])
    publish_prices(redis)
    bad = [cleared(3, 1, "other"), cleared(3.1, 1), cleared(30, 1), cleared(3, "much")]
    part.step(at(-11), [cleared(5, 2), *bad, cleared(0, 0)._replace(payload=b"\xff")])
    assert share(redis) == pytest.approx(hourly(0, h3=4, h5=2))
    assert (
        len(RedisDeadLetterStore(redis).newest())
        == part.metric("wattherd_cleared_refused_total")
        == 5
    )


def test_trades_through_a_folder(redis, start, tmp_path):
    foresee(redis)
    part = start({"bidding": {"folder": tmp_path}})
    (blocked := tmp_path / "out").touch()
    [bid] = bids(part.step(BID_TIME, []))
    assert part.metric("wattherd_bid_file_failures_total") == 1
    blocked.unlink()
    (tmp_path / "in").mkdir()
    (tmp_path / "in/broken.csv").write_text("start,end\n1,2\n")
    (tmp_path / "in/good.csv").write_text(
        f"start,end,volume_mw\n{to_iso(at(3))},{to_iso(at(4))},0.1\n"
    )
    for now in (BID_TIME + 60, BID_TIME + 120):
        part.step(now, [])
    assert sorted(p.name for p in blocked.iterdir()) == [f"{bid.id}-r1.csv", f"{bid.id}-r1.json"]
    assert share(redis)[3] == 100
    assert part.metric("wattherd_cleared_refused_total") == 1
    shown = "default", "refused", DELIVERY - timedelta(days=1)
    assert "broken.csv" in RedisMarketStore(redis).warning(*shown)
    (tmp_path / "in/broken.csv").unlink()
    part.step(BID_TIME + 180, [])
    assert not RedisMarketStore(redis).warning(*shown)


def test_a_share_moves_to_the_area_where_the_car_turns_up(redis, start):
    foresee(redis, "a")
    part = start(nodes=[{"id": "a"}, {"id": "b"}], chargers=[{"id": "c", "node": "b"}])
    part.step(BID_TIME, [])
    publish_prices(redis)
    part.step(at(-11), [])
    assert (share(redis, "a")[3], share(redis, "b")[3]) == pytest.approx((5, 0))
    need = {"energy_kwh": 5, "departure": at(6)}
    RedisIntakeStore(redis).put(
        "b", "c", [Event(id="1", type="started", session="s", at=at(2), need=need)], at(2)
    )
    moved = [topics.parse(m.topic).id for m in part.step(at(2), [])]
    assert (share(redis, "a")[3], share(redis, "b")[3]) == pytest.approx((0, 5))
    assert moved == ["a", "b"]


def test_a_spot_portfolio_never_bids(redis, start):
    foresee(redis)
    assert start({"market": "spot"}).step(BID_TIME, []) == []


def test_the_command_shows_the_running_optimizers_bid(
    redis, redis_url, start, cli, cli_json, tmp_path
):
    foresee(redis)
    publish_prices(redis)
    start().step(BID_TIME, [])
    write_settings(configured(servers={"redis_url": redis_url}), config := tmp_path / "w.toml")
    shown = cli_json("bid", "--config", config, "--day", DELIVERY)
    assert (shown["id"], shown["cleared_kwh"]) == ("default-2024-03-05", 5)
    missing = cli("bid", "--config", config, "--day", DELIVERY + timedelta(days=1))
    assert missing.exit_code == 2 and "has no bid" in missing.stderr


def bidding(redis, start, **portfolio):
    """It has bid 5 kWh from 03:00, and that has cleared."""
    foresee(redis)
    publish_prices(redis)
    part = start(portfolio)
    part.step(BID_TIME, [])
    return part


def changed(received, **top):
    return received._replace(payload=json.dumps(json.loads(received.payload) | top).encode())


def doubted(redis):
    return " ".join(doubts(LiveStore(redis, configured()), configured().portfolios[0], DELIVERY))


@pytest.mark.parametrize(("kwh", "cause"), [(1250, "check the unit"), (-5, "does not sell")])
def test_volumes_of_the_wrong_size_or_sign_are_refused_unless_vouched_for(redis, start, kwh, cause):
    part = bidding(redis, start)
    part.step(GATE, [cleared(3, kwh)])
    assert share(redis)[3] == 5 and cause in RedisDeadLetterStore(redis).newest()[0].reason
    assert cause in RedisMarketStore(redis).warning(
        "default", "refused", DELIVERY - timedelta(days=1)
    )
    part.step(GATE, [changed(cleared(3, kwh), unlike_bid=True)])
    assert share(redis)[3] == kwh and "far from the bid" in doubted(redis)
    assert not RedisMarketStore(redis).warning("default", "refused", DELIVERY - timedelta(days=1))


def test_a_report_can_be_withdrawn(redis, start):
    part = bidding(redis, start)
    part.step(GATE, [cleared(3, 0.005)])
    assert "0.0 kWh where it has 5.0" in doubted(redis)
    part.step(GATE, [cleared(3, None)])
    assert share(redis) == pytest.approx(hourly(0, h3=5)) and not doubted(redis)


def test_withdrawing_all_that_is_held_leaves_no_share(redis, start):
    part = start()
    part.step(at(-20), [cleared(3, 9)])
    assert share(redis)[3] == 9 and doubted(redis) == "there is no bid for them"
    part.step(at(-20), [cleared(3, None)])
    assert np.isnan(share(redis)).all()


def test_a_reported_price_is_checked_against_the_published_one(redis, start, tmp_path):
    (tmp_path / "in").mkdir()
    part = bidding(redis, start, bidding={"folder": tmp_path})

    def report(number, cells):
        text = f"start,end,volume_kwh,price\n{to_iso(at(3))},{to_iso(at(4))},{cells}\n"
        (tmp_path / f"in/{number}.csv").write_text(text)
        part.step(GATE + 60 * number, [])
        return share(redis)[3], doubted(redis)

    assert report(1, "4.5,10") == (4.5, "")
    assert "is 99.00, but they are settled at the published 10.00" in report(2, "4.5,99")[1]
    assert report(3, "withdrawn,") == (5, "")


def test_a_bid_counts_on_the_room_that_a_lending_nodes_meter_shows(redis, start):
    foresee(redis, fleet=cars(1, 5, 200, kw=50))
    RedisBaseLoadStore(redis).put_forecast(
        "default", "default", Series.on(THREE_DAYS, 10.0), BID_TIME
    )
    node = {"id": "default", "limit_kw": 100, "base_load_kw": 90, "lends": True}
    part = start(nodes=[node], meters=[{"id": "main", "node": "default"}])
    [safe] = bids(part.step(GATE + HOUR, []))
    assert sum(curve.points[0].volume for curve in safe.curves) == pytest.approx(200)


def test_a_bid_after_a_long_silence_is_flagged(redis, start):
    RedisHistoryStore(redis).put("default", cars(-17.5 * 24, -17 * 24, 5))
    bidding(redis, start)
    assert "for 17 days" in RedisMarketStore(redis).warning("default", "history", DELIVERY)


@pytest.mark.parametrize(("zone", "first_kwh"), [("Europe/Lisbon", 2), ("Europe/Helsinki", 9)])
def test_a_central_european_day_is_settled_on_the_portfolios_own_days(
    redis, start, zone, first_kwh
):
    """The auction's day runs from 23:00 UTC, and Helsinki's from 22:00."""
    foresee(redis, fleet=cars([-1, 21, 22], [0, 22, 23], [2, 7, 4]))
    RedisPriceStore(redis).put("default", Prices.on(THREE_DAYS, 50.0))
    [bid] = bids(start({"timezone": zone}).step(at(-13.5), []))
    assert (bid.fallback, bid.curves[0].start, bid.curves[-1].end) == (None, at(-1), at(23))
    held = (
        RedisMarketStore(redis).day_position("default", DELIVERY + timedelta(n)) for n in (-1, 0, 1)
    )
    kwh = [day.value.sum() / 4 for day in held if len(day)]
    assert kwh == pytest.approx([first_kwh, 13 - first_kwh])
