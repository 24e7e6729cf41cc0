from datetime import date

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from tests.support.market import DELIVERY, MIDNIGHT, at
from wattherd.domain.errors import InputError
from wattherd.domain.positions import Bid
from wattherd.domain.series import Series
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import to_iso
from wattherd.files.bids import read_cleared, write_bid
from wattherd.trading.orders import choose_knots, clear, fixed_bid, make_bid, revise

UTC = Portfolio(timezone="UTC")


def test_rules_follow_the_delivery_day():
    europe = Portfolio()
    assert [europe.delivery_slots(date(2025, *day)).count for day in ((9, 30), (10, 1))] == [24, 96]
    assert [europe.rules_on(date(2026, 5, day)).min_price for day in (28, 29)] == [-500, -600]
    assert to_iso(europe.gate_closure(date(2027, 3, 28))) == "2027-03-27T11:00:00Z"
    assert to_iso(europe.gate_closure(date(2027, 3, 29))) == "2027-03-28T10:00:00Z"


def test_later_rules_state_only_what_changes_and_must_be_in_order():
    rules = [
        {"gate_closure": "10:30", "max_price": 1000},
        {"since": "2030-01-01", "max_price": 2000},
    ]
    later = Portfolio.model_validate({"rules": rules}).rules_on(date(2030, 1, 1))
    assert (later.gate_closure.hour, later.max_price) == (10, 2000)
    with pytest.raises(ValidationError, match="later than"):
        Portfolio.model_validate({"rules": rules[::-1]})


@pytest.mark.parametrize(
    ("kw", "route", "unit", "volume"),
    [
        (33.3333, "auto", "kWh", 33.333),
        (240, "auto", "kWh", 240),
        (5240, "auto", "MW", 5.2),
        (240, "exchange", "MW", 0.2),
        (5240, "balance-party", "kWh", 5240),
    ],
)
def test_a_fleet_too_small_for_the_tick_nominates_in_kwh(kw, route, unit, volume):
    bid = fixed_bid(
        Portfolio.model_validate({"bidding": {"route": route}}), DELIVERY, np.full(24, kw)
    )
    assert bid.unit == unit
    assert [(p.price, p.volume) for p in bid.curves[0].points] == [(-500, volume), (4000, volume)]


def test_a_quarter_hour_of_one_megawatt_is_250_kwh():
    portfolio = Portfolio.model_validate({"bidding": {"route": "balance-party"}})
    day = date(2026, 1, 1)
    bid = fixed_bid(portfolio, day, np.full(96, 1000.0))
    assert bid.curves[0].points[0].volume == 250
    assert clear(bid, Series.on(portfolio.delivery_slots(day), 10)).value == pytest.approx(
        [1000] * 96
    )


@settings(max_examples=40)
@given(
    st.lists(st.floats(-900, 5000), min_size=1, max_size=12),
    st.integers(2, 6),
    st.sampled_from(["steps", "linear"]),
    st.randoms(use_true_random=False),
)
def test_every_curve_obeys_the_rules(prices, max_points, interpolation, rng):
    rules = {
        "max_points": max_points,
        "interpolation": interpolation,
        "price_tick": 0.1,
        "time_unit_minutes": 60,
    }
    portfolio = Portfolio.model_validate({"rules": [rules], "bidding": {"route": "exchange"}})
    knots = choose_knots(np.array(prices), 5, portfolio.rules[0])
    kw = np.sort([rng.uniform(-900, 900) for _ in knots])[::-1]
    points = make_bid(portfolio, DELIVERY, [(knots, kw)] * 24).curves[0].points
    assert 2 <= len(points) <= max_points
    assert (points[0].price, points[-1].price) == (-500, 4000)
    assert all(p.price == round(p.price, 1) and p.volume == round(p.volume, 1) for p in points)


@pytest.mark.parametrize(
    ("interpolation", "kw"), [("linear", [10, 10, 6, 2, 2]), ("steps", [10, 10, 2, 2, 2])]
)
def test_clears_along_the_curve(interpolation, kw):
    rules = [{"interpolation": interpolation, "time_unit_minutes": 60}]
    portfolio = Portfolio.model_validate({"timezone": "UTC", "rules": rules})
    bid = make_bid(portfolio, DELIVERY, [(np.array([20.0, 40.0]), np.array([10.0, 2.0]))] * 24)
    prices = Series.on(portfolio.delivery_slots(DELIVERY), [-500, 20, 30, 40, *[4000] * 20])
    assert clear(bid, prices).value[:5] == pytest.approx(kw)
    assert clear(bid, prices.between(at(1), at(24))) is None


def test_the_revision_moves_only_with_the_order():
    first = fixed_bid(UTC, DELIVERY, np.ones(24))
    assert revise(first, fixed_bid(UTC, DELIVERY, np.ones(24))) == first
    second = revise(first, fixed_bid(UTC, DELIVERY, np.zeros(24)))
    assert (second.id, second.revision) == (first.id, 2)


def test_a_bid_is_written_as_json_and_as_csv_that_holds_no_formula(tmp_path):
    bid = fixed_bid(Portfolio(id="=1+1", timezone="UTC"), DELIVERY, np.full(24, -2.5))
    for name in ("bid.json", "bid.csv"):
        write_bid(tmp_path / name, bid)
    assert Bid.model_validate_json((tmp_path / "bid.json").read_text()) == bid
    assert (tmp_path / "bid.csv").read_text().splitlines()[:2] == [
        "bid,revision,start,end,price,volume_kwh",
        "'=1+1-2024-03-05,1,2024-03-05T00:00:00Z,2024-03-05T01:00:00Z,-500.0,-2.5",
    ]
    assert len(list(tmp_path.iterdir())) == 2


HOURS = ["2024-03-05T01:00+01:00", "2024-03-05T00:30Z", "2024-03-05T01:00Z"]


@pytest.mark.parametrize(
    "text",
    [
        "start,end,volume_mw\n{0},{1},0.005\n{1},{2},-0.002\n",
        "\ufeffStart;End;Volume_kWh\r\n{1};{2};-1\r\n{0};{1};2,5\r\n\r\n",
        '{{"unit":"kWh","volumes":[{{"start":"{0}","end":"{1}","volume":2.5}},'
        '{{"start":"{1}","end":"{2}","volume":-1}}]}}',
    ],
)
def test_reads_cleared_volumes_as_people_save_them(tmp_path, text):
    (path := tmp_path / "cleared").write_bytes(text.format(*HOURS).encode())
    position = read_cleared(path).position_kw()
    assert (position.start[0], position.value.tolist()) == (MIDNIGHT, [5, -2])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("start,end,volume\n{0},{1},1\n", "line 1: the columns must be"),
        ("start,end,volume_mw\n{0},{1},1\n{1},{2},lots\n", "line 3: volume"),
        ("start,end,volume_mw\n{0},{1},1\n{1},{2},1,5\n", "line 3: there are more cells"),
        ("start,end,volume_mw\n{0},2024-03-05T01:00,1\n", "line 2: .* no zone"),
        ("start,end,volume_mw\n{0},{2},1\n{1},{2},1\n", "line 3: .* line 2"),
        ('{{"unit":"GW","volumes":[]}}', "unit"),
    ],
)
def test_names_what_is_wrong_with_cleared_volumes(tmp_path, text, cause):
    (path := tmp_path / "cleared").write_text(text.format(*HOURS))
    with pytest.raises(InputError, match=cause):
        read_cleared(path)
