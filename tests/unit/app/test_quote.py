from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wattherd.app.area.snapshot import PlanningInputs
from wattherd.app.needs.risk import Risk, risk_of
from wattherd.app.plan.area import ConnectedCar, plan_area
from wattherd.app.quote.quoter import NoOffer, Quoter
from wattherd.domain.grid import TemporaryLimit, build_areas
from wattherd.domain.needs import LiveSession, Need, Request
from wattherd.domain.offers import ChargingOffer
from wattherd.domain.series import Prices
from wattherd.domain.settings import Settings
from wattherd.domain.time import HOUR, MINUTE, Slots, from_iso

NOW = from_iso("2026-01-15T14:00:00Z")
PRICES = Prices.on(Slots(NOW, HOUR, 50), [300, 300, 200, 200, 100] + [50] * 45)


def garage(limit_kw=None, max_kw=11.04, **more):
    chargers = [{"id": id, "node": "site", "max_kw": max_kw} for id in "abcde"]
    chosen = Settings(nodes=[{"id": "site", "limit_kw": limit_kw}], chargers=chargers, **more)
    return chosen, build_areas(chosen.nodes, chosen.chargers)["site"]


def car(id, kwh=10.0, hours=8.0, *, source="driver", delivered_kwh=0.0, **request):
    session = LiveSession(id, id, 1, NOW, Request(**request), delivered_kwh=delivered_kwh)
    return ConnectedCar(session, Need(kwh, NOW, NOW + hours * HOUR, source, source == "driver"))


def quoter(place, others=(), mine=None, now=NOW, limits=()):
    return Quoter(*place, now, mine or car("a"), others, PlanningInputs(PRICES, limits=limits))


def test_products_finish_as_in_the_paper_and_cost_their_hours_plus_the_margin():
    green, blue, red = (quoter(garage()).offer(kind, 12) for kind in ("green", "blue", "red"))
    minutes = [(offer.ready_by - NOW) / MINUTE for offer in (green, blue, red)]
    assert minutes == [480, 290, 100]  # 12 kWh at 1.5, 2.5 and 7.2 kW, to the next five minutes.
    # Blue plans to finish 10 minutes early, which leaves 40 of the hour at 100.
    cheap_kwh = 11.04 * 40 / 60
    blue_cost = (cheap_kwh * 100 + (12 - cheap_kwh) * 200) / 12
    assert [o.price_per_mwh for o in (green, blue, red)] == [70, np.ceil(blue_cost + 35), 360]
    assert [offer.at_once for offer in (green, blue, red)] == [False, False, True]


def test_a_quote_includes_the_tariffs_tax():
    taxed = garage(portfolios=[{"tariffs": [{"vat": 0.2}]}])
    assert quoter(taxed).offer("green", 12).price_per_mwh == 50 * 1.2 + 20


def test_a_slow_charger_is_promised_only_what_it_can_do():
    slow = quoter(garage(max_kw=4.14))
    assert slow.offer("red", 12.42).ready_by == NOW + 190 * MINUTE
    assert slow.offer("departure", 12.42, NOW + 2 * HOUR) == NoOffer("departure", "stay")


def test_a_limit_takes_red_off_offer_and_makes_charging_now_slower():
    works = TemporaryLimit(id="works", node="site", start=NOW, end=NOW + HOUR, limit_kw=0)
    held = quoter(garage(), limits=[works])
    assert held.offer("red", 11.04) == NoOffer("red", "limit")
    assert held.offer("now", 11.04).ready_by == NOW + 130 * MINUTE


def test_room_that_another_driver_needs_is_not_sold():
    place, hurried = garage(11.04), car("b", 20, hours=2)
    assert quoter(place, [hurried]).offer("red", 10) == NoOffer("red", "limit")
    assert isinstance(quoter(place, [hurried]).offer("green", 10), ChargingOffer)
    guessed = car("b", 20, hours=2, source="default")
    assert isinstance(quoter(place, [guessed]).offer("red", 10), ChargingOffer)
    assert isinstance(quoter(place, [replace(guessed, quoted=True)]).offer("red", 10), NoOffer)


def test_moving_other_cars_to_dearer_hours_is_in_the_price():
    takes_the_cheap_hour = car("b", 11.04, hours=6)
    offer = quoter(garage(11.04), [takes_the_cheap_hour]).offer("departure", 6, NOW + 6 * HOUR)
    assert offer.price_per_mwh == 100 + 20


def test_an_offer_cannot_be_kept_once_its_room_or_its_time_is_gone():
    place = garage(11.04)
    red = quoter(place).offer("red", 12)
    assert quoter(place, now=NOW + 5 * MINUTE).can_keep(red)
    assert not quoter(place, now=NOW + 50 * MINUTE).can_keep(red)
    assert not quoter(place, [car("b", 12, hours=1.5)]).can_keep(red)


def test_a_price_is_for_the_energy_that_is_still_to_come():
    begun = car("a", delivered_kwh=6)
    assert quoter(garage(), mine=begun).offer("green", 18).price_per_mwh == 70
    assert quoter(garage(), mine=begun).offer("red", 12).price_per_mwh == 360
    assert quoter(garage(), mine=begun).offer("green", 6) == NoOffer("green", "done")


@settings(max_examples=20)
@given(
    st.floats(5, 25),
    st.lists(
        st.tuples(st.sampled_from(["green", "blue", "red", "now"]), st.floats(1, 40)), max_size=5
    ),
)
def test_the_planner_keeps_every_promise_that_was_made(limit_kw, asked):
    place, promised = garage(limit_kw), []
    for id, (kind, kwh) in zip("abcde", asked, strict=False):
        if isinstance(offer := quoter(place, promised, car(id)).offer(kind, kwh), ChargingOffer):
            taken = car(id, kwh, (offer.ready_by - NOW) / HOUR, charge_now=offer.at_once)
            promised.append(replace(taken, quoted=True))
    if promised:
        assert plan_area(*place, NOW, promised, PlanningInputs(PRICES)).shortfall_kwh.max() < 0.02


@pytest.mark.parametrize(
    ("hours", "source", "planned", "reachable", "expected"),
    [
        (2, "driver", None, True, None),
        (0.5, "driver", None, True, Risk(5, "stay")),
        (0.5, "default", Risk(5, "stay"), True, None),
        (2, "default", Risk(3, "limit"), True, Risk(3, "limit")),
        (-1, "driver", None, True, Risk(10, "late")),
        (2, "driver", None, False, Risk(10, "charger")),
    ],
)
def test_who_is_at_risk(hours, source, planned, reachable, expected):
    one = car("a", 10, hours, source=source)
    assert risk_of(one.session, one.need, 10, planned, NOW, reachable=reachable) == expected
