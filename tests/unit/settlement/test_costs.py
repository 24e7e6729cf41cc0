from dataclasses import replace
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.market import DELIVERY, MIDNIGHT, at, configured, hourly
from wattherd.domain.grid import build_areas
from wattherd.domain.offers import Quote
from wattherd.domain.positions import ImbalancePrices
from wattherd.domain.series import Series
from wattherd.domain.time import DAY, HOUR, Slots
from wattherd.files.prices import read_imbalance_prices, read_prices
from wattherd.settlement.costs import MarketDay, market_costs
from wattherd.settlement.metering import MeterLog, book
from wattherd.settlement.money import to_cents
from wattherd.settlement.settle import settle
from wattherd.settlement.statement import COST_LINES

HOURS = Slots(MIDNIGHT, HOUR, 24)
QUARTERS = Slots(MIDNIGHT, 900, 96)


@pytest.mark.parametrize(
    ("register", "kwh", "resets", "held"),
    [
        ([8400, 8400.1, 8400.24], 0.24, 0, 0),
        ([8400, 0, 8400.24], 0.24, 0, 0),
        ([8400, 0, 0, 0, 8400.5], 0.5, 0, 0),
        ([8400, 99999, 8400.24], 0.24, 0, 0),
        ([8400, 8400.1, 0], 0.1, 0, 1),
        ([8400, 8400.1, 0, 0.1, 0.3], 0.4, 1, 0),
        ([0, 8400, 8400.1, 8400.2], 0.2, 1, 0),
        ([5, 9, 9, 9, *[9] * 60], 0, 1, 0),
        ([5, 6, 7, 7.1, 7.2], 2.2, 0, 0),  # A backlog, stamped as it arrived.
        ([5, 6, 7, 7, 7, 7], 2, 0, 0),
        ([5, 5.2, 5.19, 5.195, 5.3], 0.3, 0, 0),
        ([5, np.nan, 5.2], 0.2, 0, 0),
        ([], 0, 0, 0),
    ],
)
def test_books_only_what_the_register_proves_in_any_order(register, kwh, resets, held):
    times = 60.0 * np.arange(len(register))
    shuffled = np.random.default_rng(1).permutation(np.tile(np.arange(len(register)), 2))
    for rows in (slice(None), shuffled):
        booked = book(times[rows], np.array(register)[rows], 11)
        assert (booked.total_kwh, booked.resets, booked.held) == (pytest.approx(kwh), resets, held)


def test_energy_between_readings_is_spread_over_the_slots_between_them():
    booked = book([450, 2250], [100, 102], 11)
    assert booked.on(Slots(0, 900, 4)) == pytest.approx([0.5, 1, 0.5, 0])


@pytest.mark.parametrize(
    ("minutes", "register", "by_hour"),
    [
        ([0, 10, 20, 190, 200], [0, 2, 4, 7, 9], [5.5, 0, 0, 3.5]),
        ([0, 190, 200], [0, 1, 3], [0, 0, 0, 3]),
        ([0, 10, 240], [0, 2, 3], [3, 0, 0, 0]),
        # Too much for the edges of a pause: the charger was charging, and not heard.
        ([0, 10, 190, 200], [0, 2, 20, 22], [7, 6, 6, 3]),
    ],
)
def test_a_charger_that_is_silent_while_paused_is_booked_nothing_then(minutes, register, by_hour):
    day = settled([log("a", np.array(minutes) / 60, register)])
    kwh = np.reshape([line.import_kwh for line in day.intervals[:16]], (4, 4))
    assert kwh.sum(axis=1) == pytest.approx(by_hour, abs=1e-5)


@pytest.mark.parametrize(("amount", "cents"), [(1.005, 101), (-1.005, -101), (0.0049, 0)])
def test_half_a_cent_rounds_away_from_zero(amount, cents):
    assert to_cents(amount) == cents


def log(name, hours, imported, exported=np.nan, **rest):
    times = at(hours).astype(float)
    registers = (np.broadcast_to(kwh, len(times)).astype(float) for kwh in (imported, exported))
    plain = MeterLog(
        name, "default", "default", "", 500, times[0], times[-1], True, times, *registers
    )
    return replace(plain, **rest)


def settled(
    logs, portfolio=None, price=100.0, position=0.0, now=MIDNIGHT + DAY, tables=None, **rest
):
    chosen = configured(portfolio, **(tables or {}))
    market = MarketDay(DELIVERY, Series.on(HOURS, price), Series.on(HOURS, position), **rest)
    areas = list(build_areas(chosen.nodes, ()).values())
    return settle(chosen.portfolios[0], market, logs, areas, now)


def lines(costs):
    return {name: str(getattr(costs, name)) for name in COST_LINES if getattr(costs, name)}


def test_imbalance_costs_a_fifth_of_the_price_either_way_and_at_either_sign():
    logs = [log("a", [1, 2], [0, 120]), log("b", [2, 3], [0, 60])]
    day = settled(logs, price=hourly(h1=100, h2=-50), position=hourly(0, h1=100, h2=100))
    assert lines(day.totals) == {
        "day_ahead_cost": "5.00",
        "imbalance_cost": "4.00",
        "penalty": "0.80",
    }
    assert (day.totals.short_kwh, day.totals.long_kwh) == (20, 40)
    assert (day.intervals[4].imbalance_price, day.intervals[8].imbalance_price) == (120, -60)
    assert [(str(s.energy_cost), str(s.cost)) for s in day.sessions] == [
        ("12.00", "12.53"),
        ("-3.00", "-2.73"),
    ]


def test_a_spot_portfolio_has_no_imbalance():
    day = settled(
        [log("a", [1, 2], [0, 120])], {"market": "spot", "imbalance": {"source": "published"}}
    )
    assert (lines(day.totals), day.totals.waiting_for) == ({"day_ahead_cost": "12.00"}, ())


@pytest.mark.parametrize(("short", "long", "penalty"), [(300, 10, "7.60"), (300, 300, "-4.00")])
def test_published_prices_may_be_dual_or_single(short, long, penalty):
    logs, rule = [log("a", [1, 2, 3], [0, 120, 180])], {"imbalance": {"source": "published"}}
    position = hourly(0, h1=100, h2=100)
    prices = ImbalancePrices(short=Series.on(HOURS, short), long=Series.on(HOURS, long))
    day = settled(logs, rule, position=position, imbalance_prices=prices)
    assert (str(day.totals.penalty), day.totals.waiting_for) == (penalty, ())
    early = settled(logs, rule, position=position).totals
    assert (str(early.penalty), early.waiting_for) == ("1.20", ("imbalance-prices",))


def test_settles_a_year_of_real_imbalance_prices(real_data):
    published = read_imbalance_prices(real_data / "prices/entsoe_HR_2023_imbalance.csv").data
    prices = read_prices(real_data / "prices/entsoe_HR_2023_dayahead_edited.csv").data
    slots = Slots.covering(published.short.start[0], published.short.end[-1])
    [portfolio] = configured({"imbalance": {"source": "published"}}).portfolios
    price = np.nan_to_num(prices.mean_on(slots))
    costs = market_costs(
        portfolio, slots, price, Series.empty(), np.full(slots.count, 250.0), 0, published
    )
    assert costs.cost.sum() / 8760 == pytest.approx(106.2064, abs=1e-4)


def test_fees_fines_peaks_and_the_operators_payment():
    portfolio = {
        "imbalance": {"spread": 0, "tolerance": 0.1, "fine_per_mwh": 50},
        "tariffs": [{"tax_per_mwh": 10, "peak_per_kw_month": 3}],
        "charges": {
            "trade_fee_per_mwh": 1,
            "imbalance_fee_per_mwh": 2,
            "limit_payments": [{"node": "default", "per_hour": 0.5}],
        },
    }
    node = {"id": "default", "soft_limit_kw": 130, "base_load_kw": 20, "soft_penalty_per_mwh": 200}
    day = settled(
        [log("a", [1, 2], [0, 150])],
        portfolio,
        position=hourly(0, h1=100),
        tables={"nodes": [node]},
        month_peak_kw={"default": 140},
    )
    assert lines(day.totals) == {
        "day_ahead_cost": "10.00",
        "imbalance_cost": "5.00",
        "fines": "10.00",  # 40 kWh beyond the tolerance at 50, and 40 above the limit at 200
        "fees": "0.20",
        "tax": "1.50",
        "peak_charge": "30.00",
        "limit_payment": "-11.50",
    }
    assert day.totals.peak_kw == {"default": 150}


def test_a_soft_limit_counts_base_load_in_amperes_and_the_solar_below_it():
    nodes = [
        {"id": "default", "soft_limit_kw": 100, "base_load_a": 100, "soft_penalty_per_mwh": 1000},
        {"id": "roof", "parent": "default", "solar_kw": 9},
    ]
    day = settled([log("a", [1, 2], [0, 50])], tables={"nodes": nodes})
    assert lines(day.totals)["fines"] == "10.00"  # 50 kWh, with 100 − 69 + 9 kW of headroom


def test_a_quote_is_billed_as_quoted_and_discharge_is_credited():
    logs = [
        log("q", [1, 2], [0, 20], quotes=(Quote(250),)),
        log("v", [1, 2, 3], [0, 30, 30], [7, 7, 17]),
    ]
    portfolio = {"market": "spot", "charges": {"v2g_credit_per_mwh": 40}}
    quoted, v2g = settled(logs, portfolio, price=hourly(100, h2=200)).sessions
    assert (str(quoted.cost), str(quoted.billed)) == ("2.00", "5.00")
    assert (v2g.export_kwh, str(v2g.cost), str(v2g.v2g_credit), str(v2g.billed)) == (
        10,
        "1.00",
        "0.40",
        "0.60",
    )


def test_a_running_day_counts_only_the_position_that_has_passed():
    day = settled([log("a", [0, 1.1], [0, 110], ended=False)], position=100, now=at(1.1))
    assert (len(day.intervals), day.totals.position_kwh, day.totals.penalty) == (5, 110, 0)
    assert day.totals.waiting_for == ("day", "meter-readings")
    assert settled([], now=MIDNIGHT).intervals == ()


def test_cost_that_no_session_caused_and_missing_prices_are_shown_as_such():
    day = settled([], price=hourly(100, h0=np.nan), position=10)
    assert (str(day.totals.unallocated_cost), day.totals.waiting_for) == ("4.60", ("prices",))
    assert day.intervals[0].price is None


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(0, 30))
def test_everything_adds_up_to_the_cent(seed, count):
    rng = np.random.default_rng(seed)
    logs = [
        log(str(n), np.sort(rng.uniform(-3, 27, 6)), *np.cumsum(rng.uniform(0, 3, (2, 6)), axis=1))
        for n in range(count)
    ]
    portfolio = {"tariffs": [{"tax_per_mwh": 13.7, "peak_per_kw_month": 0.31, "vat": 0.19}]}
    market = {"price": rng.uniform(-80, 300, 24), "position": rng.uniform(-3, 9, 24)}
    day = settled(logs, portfolio, **market)
    for costs in (day.totals, *day.intervals):
        assert costs.cost == sum(getattr(costs, name) for name in COST_LINES)
    for name in COST_LINES:
        assert getattr(day.totals, name) == sum(getattr(line, name) for line in day.intervals)
    assert day.totals.cost == sum(s.cost for s in day.sessions) + day.totals.unallocated_cost
    assert day.totals.unallocated_cost == 0 or day.totals.import_kwh == 0
    kwh = sum(
        (each.imported.on(QUARTERS) - each.exported.on(QUARTERS) for each in logs), np.zeros(96)
    )
    exact = Decimal(kwh @ np.repeat(market["price"], 4) / 1000)
    assert abs(day.totals.day_ahead_cost + day.totals.imbalance_cost - exact) <= Decimal("0.01")
    assert settled(logs[::-1], portfolio, **market) == day
