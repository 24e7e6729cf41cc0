from dataclasses import replace
from datetime import date

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from tests.support.market import (
    BID_TIME,
    DELIVERY,
    MIDNIGHT,
    at,
    cars,
    configured,
    fleet_forecast,
    hourly,
    price_forecast,
)
from wattherd.app.area.snapshot import AreaSnapshot, PlanningInputs
from wattherd.app.bid.decide import decide_bid, safe_bid
from wattherd.domain.grid import TemporaryLimit, build_areas
from wattherd.domain.needs import LiveSession, Request
from wattherd.domain.series import Series
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import DAY, HOUR, Slots
from wattherd.planning import Batteries, Cars, Problem, SolverError
from wattherd.planning.highs import Highs
from wattherd.trading.fleet import ScenarioFleet
from wattherd.trading.orders import volumes_kw

V2G = {
    "chargers": [{"id": "c", "node": "default", "max_kw": 10, "max_discharge_kw": 10}],
    "planning": {"v2g": {"charge_efficiency": 1, "discharge_efficiency": 1, "wear_per_mwh": 30}},
}


def inputs(settings, forecast=None, **known):
    [area] = build_areas(settings.nodes, settings.chargers).values()
    return [AreaSnapshot(area, forecast, **known)]


def decide(settings, prices, forecast=None, position_kw=None, **known):
    areas = inputs(settings, forecast, **known)
    return decide_bid(
        settings, settings.portfolios[0], DELIVERY, BID_TIME, prices, areas, position_kw
    )


def bought(decision, price=50.0):
    return volumes_kw(decision.bid, np.full(len(decision.bid.curves), price))


def random_cars(rng, count):
    arrive = rng.integers(0, 16, count)
    stay = rng.integers(1, 9, count)
    return cars(arrive, arrive + stay, rng.uniform(0.1, 0.6, count) * stay * 7)


def car_by_car_optimum(prices, fleets, limit_kw):
    """The whole programme with a variable for each car and hour, by SciPy."""
    pairs = [(np.array(price), fleet) for price in prices for fleet in fleets]
    cost, bounds, rows, sides, capped = [np.mean(prices, axis=0)], [(None, None)] * 24, [], [], []
    for price, fleet in pairs:
        hours = at(np.arange(24))
        there = (fleet.arrival[:, None] <= hours) & (hours < fleet.departure[:, None])
        bounds += [(0, kw) for kw in (there * 7.0).ravel()] + [(0, None)] * 48
        cost += [np.r_[np.zeros(there.size), 1.2 * price, -0.8 * price] / len(pairs)]
        load, one = sparse.kron(np.ones((1, len(fleet))), sparse.eye(24)), sparse.eye(24)
        energy = sparse.kron(sparse.eye(len(fleet)), np.ones((1, 24)))
        rows.append(sparse.bmat([[load, -one, one], [energy, None, None]]))
        capped.append(sparse.hstack([load, 0 * one, 0 * one]))
        sides.append(np.r_[np.zeros(24), fleet.energy_kwh])
    bid = sparse.vstack([-sparse.eye(len(side), 24) for side in sides])
    caps = sparse.hstack([sparse.csr_array((24 * len(pairs), 24)), sparse.block_diag(capped)])
    balance = sparse.hstack([bid, sparse.block_diag(rows)])
    limit = np.full(caps.shape[0], limit_kw or 1e6)
    unbiased = sparse.hstack([-len(pairs) * sparse.eye(24), *capped])
    balance, sides = sparse.vstack([balance, unbiased]), [*sides, np.zeros(24)]
    found = linprog(np.concatenate(cost), caps, limit, balance, np.concatenate(sides), bounds)
    assert found.success
    return found.fun / 1000


@pytest.mark.slow
@pytest.mark.parametrize("limit_kw", [None, 45])
def test_costs_within_a_percent_of_the_car_by_car_programme(limit_kw):
    rng = np.random.default_rng(3)
    prices = rng.uniform(30, 70, 24) + rng.normal(0, 8, (3, 24))
    fleets = [random_cars(rng, 30) for _ in range(3)]
    settings = configured(nodes=[{"id": "a", "limit_kw": limit_kw}])
    decision = decide(settings, price_forecast(*prices), fleet_forecast(*fleets))
    best = car_by_car_optimum(prices, fleets, limit_kw)
    assert best - 1e-6 <= decision.cost @ decision.weights <= best * 1.01
    assert decision.load_kw.max() <= (limit_kw or np.inf) + 1e-6
    needs = [fleet.energy_kwh.sum() for fleet in fleets] * 3
    assert decision.load_kw.sum(axis=1) == pytest.approx(needs)


def test_a_bid_is_one_that_the_cars_can_follow_where_a_summed_battery_could_not():
    # Together they could take 14 kWh in the cheap hour, but one of them needs only 1.
    fleet = cars([0, 0], 4, [1, 21])
    decision = decide(
        configured(), price_forecast(hourly(h1=10, h2=30, h3=40)), fleet_forecast(fleet)
    )
    assert bought(decision)[:5] == pytest.approx([0, 8, 7, 7, 0])


def test_a_quarter_hourly_bid_follows_the_prices_and_the_stays_inside_an_hour():
    prices = price_forecast(hourly(h3=30))
    prices.scenarios[0, 96 + 12 : 96 + 16] = [5, 40, 10, 20]
    decision = decide(configured({"rules": [{}]}), prices, fleet_forecast(cars(3.25, 6, 2.5)))
    assert bought(decision)[12:17] == pytest.approx([0, 0, 7, 3, 0])


def test_a_round_that_fails_leaves_the_last_whole_solution(monkeypatch):
    run, calls = Highs.solve, []

    def run_once(solver):
        calls.append(solver)
        if len(calls) > 1:
            raise SolverError("out of time")
        return run(solver)

    monkeypatch.setattr(Highs, "solve", run_once)
    prices = price_forecast(hourly(h1=48), hourly(h2=48))
    assert bought(
        decide(configured(), prices, fleet_forecast(cars(1, 3, 7)))
    ).sum() == pytest.approx(7)
    assert len(calls) == 2


def test_covers_cars_connected_now_those_before_midnight_and_those_that_stay_on():
    fleet = cars([-4, 22], [6, 30], [5, 6])
    gone = cars(-14, 6, 50)  # The forecast's guess at a car that is connected by now.
    forecast = fleet_forecast(Sessions.join([fleet, gone]))
    decision = decide(
        configured(), price_forecast(hourly(h3=10)), forecast, connected=cars(-20, 8, 2)
    )
    assert bought(decision) == pytest.approx(hourly(0, h3=7))


def test_what_is_held_for_today_is_used_before_more_is_bought():
    prices, forecast = price_forecast(hourly(h3=45)), fleet_forecast(cars(-4, 6, 7))
    today = Slots(MIDNIGHT - DAY, HOUR, 24)
    unused = decide(configured(), prices, forecast, Series.on(today, hourly(0, h22=4)))
    assert bought(unused) == pytest.approx(hourly(0, h3=3))


def test_buys_the_mean_of_an_uncertain_fleet():
    forecast = fleet_forecast(*(cars(3, 4, kwh) for kwh in (1, 1, 7)))
    assert bought(decide(configured(), price_forecast(hourly()), forecast))[3] == pytest.approx(3)


@pytest.mark.parametrize("bidding", [{}, {"form": "curves"}, {"risk_weight": 1}])
def test_never_speculates_even_with_free_imbalance_and_negative_prices(bidding):
    settings = configured({"imbalance": {"spread": 0}, "bidding": bidding})
    prices = price_forecast(hourly(h9=-200, h10=900), hourly(h9=-20, h10=0), hourly(h3=-5))
    decision = decide(settings, prices, fleet_forecast(cars(2, 5, 7), cars(2, 5, 14)))
    for price in (-500, 50, 4000):
        kw = bought(decision, price)
        assert (kw[5:] == 0).all() and (kw >= 0).all() and kw.max() <= 7


@pytest.mark.parametrize("interpolation", ["linear", "steps"])
def test_a_curve_buys_in_whichever_hour_turns_out_cheap(interpolation):
    days = [hourly(100, h1=20, h2=80), hourly(100, h1=80, h2=20)]
    forecast, rules = fleet_forecast(cars(1, 3, 7)), [{"interpolation": interpolation}]
    fixed, curved = (
        decide(
            configured({"bidding": {"form": form}, "rules": rules}), price_forecast(*days), forecast
        )
        for form in ("volumes", "curves")
    )
    assert curved.cost @ curved.weights == pytest.approx(7 * 20 / 1000)
    assert fixed.cost @ fixed.weights > 1.3 * (curved.cost @ curved.weights)
    # Buying nothing and paying imbalance in the cheap hour would cost less, and is speculation.
    assert bought(fixed).sum() / 4 == pytest.approx(7)
    assert volumes_kw(curved.bid, np.repeat(days[0], 4))[[4, 8]] == pytest.approx([7, 0])


def test_risk_aversion_lowers_the_worst_cost_and_raises_the_mean():
    prices = price_forecast(hourly(h3=20), hourly(h3=58), weights=[0.8, 0.2])
    neutral, averse = (
        decide(
            configured({"bidding": {"risk_weight": weight}}), prices, fleet_forecast(cars(3, 5, 7))
        )
        for weight in (0, 0.95)
    )
    assert bought(neutral)[3] > bought(averse)[3] + 1
    assert averse.cost.max() < neutral.cost.max()
    assert averse.cost @ averse.weights > neutral.cost @ neutral.weights


@pytest.mark.parametrize(
    ("dear", "opted_in", "sold_kw"), [(200, True, 8), (70, True, 0), (200, False, 0)]
)
def test_sells_down_to_the_reserve_if_the_driver_agrees_and_it_pays_the_wear(
    dear, opted_in, sold_kw
):
    asked = Request(energy_kwh=0, departure=at(12), battery_kwh=40, v2g=opted_in, reserve_soc=0.8)
    car = LiveSession("c:1", "c", 1, at(-20), asked, soc=1.0)
    decision = decide(configured(**V2G), price_forecast(hourly(h5=dear)), sessions=[car])
    assert bought(decision)[5] == pytest.approx(-sold_kw)
    assert bought(decision).sum() == pytest.approx(0, abs=0.01)
    assert decision.cost[0] == pytest.approx(-sold_kw * (dear - 50 - 30) / 1000)


def test_buys_no_more_for_a_discharging_car_than_its_battery_holds():
    asked = Request(energy_kwh=10, departure=at(12), battery_kwh=40, v2g=True)
    car = LiveSession("c:1", "c", 1, at(-20), asked, soc=0.9)
    decision = decide(configured(**V2G), price_forecast(hourly(h5=45)), sessions=[car])
    assert bought(decision) == pytest.approx(hourly(0, h5=4))


def test_expected_cars_discharge_only_when_the_operator_counts_on_it():
    forecast = fleet_forecast(cars(1, 9, 0.0, 10, station="c", battery_kwh=40, arrival_soc=0.9))
    sold = [
        bought(
            decide(
                configured({"bidding": {"expect_v2g": on}}, **V2G),
                price_forecast(hourly(h5=200)),
                forecast,
            )
        )[5]
        for on in (False, True)
    ]
    assert sold == pytest.approx([0, -10])


@pytest.mark.parametrize("seed", range(8))
def test_a_discharging_car_gets_its_cheapest_schedule(seed):
    rng, slots, keep, wear = np.random.default_rng(seed), Slots(0, HOUR, 12), 0.85, 5.0
    price, (floor, need, ceiling) = rng.uniform(0, 120, 12), rng.uniform([-15, 0, 9], [0, 9, 25])
    battery = Batteries.of(
        ceiling - floor, [-floor], max_discharge_kw=5, discharge_efficiency=keep, wear_per_mwh=wear
    )
    problem = Problem(slots, Cars.of([0], 12 * HOUR, need, 7), price, batteries=battery)
    [kwh], [wear_cost] = ScenarioFleet(problem, np.full((1, 12), np.inf)).cheapest(price)
    stored = np.c_[np.tri(12), -np.tri(12) / keep]
    bounds = [(0, 7)] * 12 + [(0, 5)] * 12
    sides = np.r_[np.full(12, ceiling), np.full(12, -floor)]
    best = linprog(
        np.r_[price, wear - price], np.r_[stored, -stored], sides, stored[-1:], [need], bounds
    )
    assert kwh @ price + wear_cost == pytest.approx(best.fun)


def test_keeps_nested_temporary_and_current_limits_and_leaves_out_what_cannot_fit():
    nodes = [
        {"id": "a", "limit_kw": 20, "base_load_kw": 8},
        {"id": "garage", "parent": "a", "limit_a": 10},
    ]
    fleet = cars([0, 0, 0, 0], 3, 21, site=["garage", "garage", "garage", "a"])
    cut = TemporaryLimit(id="cut", node="a", start=at(1), end=at(2), limit_kw=10)
    forecast, prices = fleet_forecast(fleet), price_forecast(hourly())
    decision = decide(
        configured(nodes=nodes), prices, forecast, inputs=PlanningInputs(limits=[cut])
    )
    assert bought(decision)[:4] == pytest.approx([12, 2, 12, 0])
    inside = fleet_forecast(replace(fleet, site=np.full(4, "garage", object)))
    assert bought(decide(configured(nodes=nodes), prices, inside))[0] == pytest.approx(6.9)


@pytest.mark.parametrize(("kwh", "peak_kw"), [(12, 4), (18, 7)])
def test_a_soft_limit_gives_way_only_to_drivers(kwh, peak_kw):
    settings = configured(nodes=[{"id": "a", "soft_limit_kw": 4}])
    kw = bought(
        decide(settings, price_forecast(hourly(h1=5, h2=40)), fleet_forecast(cars(0, 3, kwh)))
    )
    assert (kw.sum(), kw.max()) == pytest.approx((kwh, peak_kw))


def test_follows_the_grid_fees_that_plans_answer_to():
    fees = {"grid_fees": [{"from_hour": 1, "to_hour": 2, "price_per_mwh": 100}]}
    prices, forecast = price_forecast(hourly(h1=10, h2=20)), fleet_forecast(cars(0, 4, 7))
    assert bought(decide(configured({"tariffs": [fees]}), prices, forecast)) == pytest.approx(
        hourly(0, h2=7)
    )


@pytest.mark.parametrize(("day", "intervals"), [(date(2027, 3, 28), 92), (date(2027, 10, 31), 100)])
def test_an_empty_fleet_bids_nothing_on_the_days_when_clocks_change(day, intervals):
    settings = configured({"timezone": "Europe/Berlin"})
    [portfolio] = settings.portfolios
    now = portfolio.bid_time(day)
    prices = replace(price_forecast(hourly()), slots=Slots(now - 11.5 * HOUR, 900, 288))
    decision = decide_bid(settings, portfolio, day, now, prices, inputs(settings), Series.empty())
    assert bought(decision).tolist() == [0] * intervals


def test_the_safe_bid_spreads_each_stay_evenly_and_fits_the_limit():
    settings = configured(nodes=[{"id": "a", "limit_kw": 5}])
    forecast = fleet_forecast(cars([1.5, 10], [3.5, 11], [8, 14], 22), cars(1.5, 3.5, 4))
    bid = safe_bid(
        settings,
        settings.portfolios[0],
        DELIVERY,
        BID_TIME,
        inputs(settings, forecast),
        "failed-solve",
    )
    assert bid.fallback == "failed-solve"
    assert volumes_kw(bid, np.zeros(24)) == pytest.approx(hourly(0, h1=1.5, h2=3, h3=1.5, h10=5))


@pytest.mark.parametrize("seed", range(6))
def test_any_mix_of_discharge_limits_curves_and_risk_stays_within_the_grid(seed):
    rng = np.random.default_rng(seed)
    limit_kw, export_kw = rng.uniform([0, 0], [60, 20])
    bidding = {"form": "curves", "risk_weight": rng.choice([0, 0.5, 1]), "expect_v2g": True}
    settings = configured(
        {"bidding": bidding, "rules": [{"time_unit_minutes": int(rng.choice([15, 30, 60]))}]},
        nodes=[{"id": "default", "limit_kw": limit_kw, "export_limit_kw": export_kw}],
        chargers=[V2G["chargers"][0] | {"connectors": 64}],
    )
    fleets = []
    for _ in range(2):
        arrive, soc = rng.uniform(-12, 24, 12), rng.uniform(0, 1, 12)
        batteries = {"station": rng.choice(["c", ""], 12), "battery_kwh": 40, "arrival_soc": soc}
        fleets.append(cars(arrive, arrive + rng.uniform(0.1, 40, 12), 30 * (1 - soc), **batteries))
    prices = price_forecast(*rng.normal(40, 80, (2, 24)))
    held_kw = Series.on(Slots(MIDNIGHT - DAY, HOUR, 24), rng.uniform(-5, 20, 24))
    decision = decide(settings, prices, fleet_forecast(*fleets), held_kw)
    for kw in (decision.load_kw, bought(decision, -500), bought(decision, 4000)):
        assert -export_kw - 0.01 <= kw.min() <= kw.max() <= limit_kw + 0.01
