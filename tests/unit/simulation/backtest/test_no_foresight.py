"""Decisions rest on the past alone."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support.backtest_cases import FLEET, PRICES, by_arrival, case_of
from tests.support.synthetic import at
from wattherd.domain.series import Series
from wattherd.domain.time import HOUR, Slots
from wattherd.simulation.backtest import baselines
from wattherd.simulation.backtest.steering import steer
from wattherd.simulation.backtest.view import NotYetKnownError, PastView

HOURS = Slots.covering(at("2019-11-10"), at("2019-11-25"), HOUR)
LOAD_KW = Series.on(HOURS, 3 + 2 * np.sin(np.arange(HOURS.count) / 3))


def test_the_view_raises_on_whatever_is_not_yet_known():
    case = case_of(base_load_kw=LOAD_KW)
    view = PastView(case, at("2019-11-19", 12.9))
    assert view.prices().end[-1] == at("2019-11-20")
    assert 0 < view.finished_sessions().departure.max() <= view.now
    assert view.base_load_kw().end[-1] == at("2019-11-19", 13)
    for ask in (
        lambda: view.prices(at("2019-11-20", 1)),
        lambda: view.finished_sessions(view.now + 1),
        lambda: view.base_load_kw(at("2019-11-19", 13.25)),
        lambda: view.plug_in(0),
    ):
        with pytest.raises(NotYetKnownError):
            ask()
    view.advance(at("2019-11-19", 12.95))
    assert view.prices().end[-1] == at("2019-11-21")
    with pytest.raises(ValueError, match="cannot go back"):
        view.advance(view.now - 1)


@pytest.mark.parametrize(("needs", "told"), [("declared", True), ("learned", False)])
def test_only_declared_needs_tell_departure_and_energy(needs, told):
    case = case_of(needs=needs)
    request = PastView(case, case.cars.arrival[0]).plug_in(0).request
    truth = case.cars.departure[0], case.cars.energy_kwh[0]
    assert (request.departure, request.energy_kwh) == (truth if told else (None, None))


@pytest.mark.parametrize(
    ("needs", "market", "limit_kw"),
    [("declared", "spot", None), ("learned", "spot", None), ("learned", "day-ahead", 18)],
)
def test_changing_the_future_changes_no_earlier_decision(needs, market, limit_kw):
    """At 02:30 the cars are charging, and the next day's prices are not out."""
    now, unpublished = at("2019-11-20", 2.5), at("2019-11-21")
    unknown = (FLEET.arrival if needs == "declared" else FLEET.departure) > now
    other_fleet = replace(
        FLEET,
        arrival=FLEET.arrival + HOUR * (FLEET.arrival > now),
        departure=FLEET.departure - 3 * HOUR * unknown,
        energy_kwh=FLEET.energy_kwh * np.where(FLEET.arrival > now, 3, 1),
    )
    other_prices = replace(PRICES, value=np.where(PRICES.start < unpublished, PRICES.value, -9))
    other_load = replace(LOAD_KW, value=np.where(LOAD_KW.start <= now, LOAD_KW.value, 15))

    def decided(play, fleet, prices, load_kw):
        chosen = {"needs": needs, "market": market, "limit_kw": limit_kw}
        case = case_of(by_arrival(fleet), prices, base_load_kw=limit_kw and load_kw, **chosen)
        drawn, kwh = play(case), np.zeros((len(case.cars), case.slots.count))
        np.add.at(kwh, (drawn.car, drawn.slot), drawn.kwh)
        bought_kw = (drawn.position_kw or Series.empty()).between(0, unpublished).value
        return *np.split(kwh, [case.slots.index(now)], axis=1), bought_kw

    real, other = (FLEET, PRICES, LOAD_KW), (other_fleet, other_prices, other_load)
    before, after, bought_kw = decided(steer, *real)
    other_before, other_after, other_bought_kw = decided(steer, *other)
    assert before.sum() > 10 and np.array_equal(before, other_before)
    assert np.array_equal(bought_kw, other_bought_kw) and bought_kw.any() == (market != "spot")
    assert abs(after.sum() - other_after.sum()) > 10


def test_the_same_change_does_move_the_oracle():
    """So the test above could fail: a stay that reaches unpublished prices rewards foresight."""
    long_stays = replace(FLEET, departure=FLEET.departure + 24 * HOUR)
    cheap_later = replace(PRICES, value=np.where(PRICES.start < at("2019-11-21"), PRICES.value, -9))

    def early_kwh(play, prices):
        case = case_of(long_stays, prices)
        drawn = play(case)
        return drawn.kwh[drawn.slot < case.slots.index(at("2019-11-20", 12))].sum()

    dear_later = replace(cheap_later, value=np.where(cheap_later.value < 0, 99, cheap_later.value))
    assert early_kwh(baselines.oracle, dear_later) > early_kwh(baselines.oracle, cheap_later) + 10
    assert early_kwh(steer, dear_later) == early_kwh(steer, cheap_later)
