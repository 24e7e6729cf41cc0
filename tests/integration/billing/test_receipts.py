"""A driver's receipt says what their statement will."""

from decimal import Decimal

import polars as pl
import pytest

from tests.integration.billing.test_bills import NIGHT
from tests.support.billing_site import APRIL, MARCH, TARIFF, at
from wattherd.app.receipts import receipt_of
from wattherd.domain.needs import Request
from wattherd.settlement.billing.price import amount_at
from wattherd.storage.redis.keys import portfolio_key

STRICT = {"overrun": "standard", "abandoned": "standard"}
FLAT = {"price": "flat", "flat_per_mwh": 400}
OVER_MIDNIGHT = (23, 0), (25, 16)


def receipt(garage, session):
    store = garage.store
    (index := store.session_index()).refresh(["default"])
    return receipt_of(store, store.settings.portfolios[0], index.entries[session], garage.now)


def charge(garage, *readings, asked_kwh=None, quote=None, **rest):
    need = asked_kwh and Request(energy_kwh=asked_kwh, departure=at(32, 9))
    session = garage.charge("b1", "s", 31, *readings, need=need, **rest)
    if quote:
        garage.store.ledger.put_quote("default", session, quote)
    return session


@pytest.mark.parametrize(
    ("terms", "readings", "agreed", "basis", "amount"),
    [
        ([{}], NIGHT, {}, "pass-through", "1.90"),
        ([{}], NIGHT, {"quote": 500, "asked_kwh": 8}, "quoted", "8.00"),
        # Half is beyond the request, and so at cost or at the flat price.
        ([STRICT], NIGHT, {"quote": 500, "asked_kwh": 8}, "quoted", "4.95"),
        ([STRICT | FLAT], NIGHT, {"quote": 500, "asked_kwh": 8}, "quoted", "7.20"),
        # It leaves early, and loses its quote.
        ([STRICT], NIGHT, {"quote": 500, "asked_kwh": 30}, "pass-through", "1.90"),
        # The flat price rises at midnight.
        ([FLAT, {"since": APRIL, "flat_per_mwh": 600}], OVER_MIDNIGHT, {}, "flat", "8.00"),
        # Each month's 0.985 is rounded up.
        ([{}], OVER_MIDNIGHT, {"quote": 123.125}, "quoted", "1.98"),
        # The energy is billed in whole Wh.
        ([FLAT], ((1, 0), (2, 1.0124)), {"quote": 498.9}, "quoted", "0.50"),
    ],
)
def test_a_receipt_is_the_statements_line(make_garage, terms, readings, agreed, basis, amount):
    garage = make_garage(TARIFF, portfolio={"driver_terms": terms})
    session = charge(garage, *readings, **agreed)
    march = garage.close(MARCH)
    shown = receipt(garage, session)
    lines = [s for month in (march, garage.close(APRIL)) for b in month.bills for s in b.sessions]
    assert (shown.basis, shown.amount) == (basis, Decimal(amount))
    assert (lines[0].price, sum(line.amount for line in lines)) == (basis, shown.amount)
    kwh = float(sum(line.energy_kwh for line in lines))
    assert amount_at(kwh, shown.price_per_mwh) == pytest.approx(shown.amount, abs=Decimal("0.01"))


DAY_THEN_NIGHT = (20, 0), (21, 8), (24, 8), (24.5, 12), (25, 16)
"""At cost, 8 kWh for 2.90, and after midnight 8 kWh for 0.95."""


@pytest.mark.parametrize(
    ("terms", "choices", "asked_kwh", "amount"),
    [
        ({}, [(22, 500)], 16, "6.90"),
        ({}, [(22, 50)], 16, "3.30"),
        ({}, [(20.5, 500)], 16, "7.45"),
        (FLAT, [(22, 500)], 16, "7.20"),
        ({}, [(20, 500), (22, 50)], 16, "4.40"),
        ({}, [(20, 50), (22, 500), (24.5, 100)], 16, "2.80"),
        # Only the newest quote is overrun, by half, or abandoned.
        (STRICT, [(22, 500)], 12, "5.38"),
        (STRICT, [(20, 500), (22, 50)], 30, "4.95"),
    ],
)
def test_energy_keeps_the_price_under_which_it_was_drawn(
    make_garage, cli_json, terms, choices, asked_kwh, amount
):
    garage = make_garage(TARIFF, terms)
    session = charge(garage, *DAY_THEN_NIGHT, asked_kwh=asked_kwh)
    for hour, price in choices:
        garage.store.ledger.put_quote("default", session, price, at(31, hour))
    march = garage.close(MARCH)
    assert receipt(garage, session).amount == Decimal(amount)
    april = garage.close(APRIL)  # By now both days are read from the archive.
    assert (march.total + april.total, april.corrections) == (Decimal(amount), 0)
    period = "--from", "2024-03-31", "--to", "2024-04-01"
    [line] = cli_json("settlement", *period, *garage.config)["sessions"]
    assert Decimal(line["billed"]) == Decimal(amount)


def test_a_quote_that_was_stored_as_a_bare_price_is_for_the_whole_session(make_garage):
    garage = make_garage()
    session = garage.charge("b1", "s", 4, *DAY_THEN_NIGHT)
    garage.redis.hset(portfolio_key("default", "quotes"), session, "500.0")
    garage.settle(20)
    for path in garage.folder.rglob("sessions.parquet"):
        notes = {k: v for k, v in pl.read_parquet_metadata(path).items() if "wattherd" in k}
        older = pl.read_parquet(path.read_bytes()).drop("quotes", "before_quote_cost")
        older.write_parquet(path, metadata=notes)
    assert garage.store.ledger.quotes("default") == {}
    assert garage.close(MARCH).total == Decimal("8.00")


def test_a_receipt_at_cost_has_no_amount_without_prices(make_garage):
    garage = make_garage(prices=False)
    session = charge(garage, *NIGHT)
    garage.settle(32, 9)
    assert receipt(garage, session).amount is None


def test_what_is_billed_at_cost_has_no_amount_until_the_ledger_has_settled_it(make_garage):
    garage = make_garage(TARIFF, STRICT)
    session = charge(garage, *NIGHT, quote=500, asked_kwh=8)
    garage.now = at(32, 9)
    assert receipt(garage, session).amount is None
    garage.settle(32, 9)
    assert receipt(garage, session).amount == Decimal("4.95")


def test_an_open_session_shows_its_quote_and_its_amount_so_far(make_garage):
    garage = make_garage()
    session = charge(garage, *NIGHT, quote=500, ends=False)
    garage.now = at(32, 7)
    shown = receipt(garage, session)
    assert (shown.basis, shown.price_per_mwh, shown.amount) == ("quoted", 500, Decimal("8.00"))
