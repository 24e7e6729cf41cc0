from datetime import date
from decimal import Decimal

import pytest

from tests.support.billing_site import TARIFF, at
from wattherd.domain.series import Series
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import HOUR, Slots, from_iso
from wattherd.settlement.statement import COST_LINES
from wattherd.storage.redis.ledger import RedisLedgerStore
from wattherd.storage.redis.meters import RedisBaseLoadStore


def totals(garage, day):
    return RedisLedgerStore(garage.redis).statement("default", date(2024, 3, day)).totals


def lines(day):
    return {name: str(getattr(day, name)) for name in COST_LINES if getattr(day, name)}


def test_the_ledger_settles_every_part_of_the_tariff(make_garage):
    garage = make_garage(TARIFF | {"peak_per_kw_month": 2})
    garage.charge("b1", "s", 5, (5, 0), (7, 20))
    garage.settle(6)
    assert lines(totals(garage, 5)) == {
        "day_ahead_cost": "2.50",
        "markup": "0.45",
        "grid_fees": "0.70",
        "tax": "0.20",
        "peak_charge": "20.00",
        "vat": "5.96",
    }


def test_the_plan_costs_what_the_ledger_settles(make_garage, cli_json, tmp_path):
    garage = make_garage(TARIFF | {"peak_per_kw_month": 0.1})
    (tmp_path / "s.csv").write_text(
        "id,arrival,departure,energy_kwh,max_kw\ns,2024-03-05T04:00Z,2024-03-05T09:00Z,16,8\n"
    )
    rows = (f"2024-03-05T{hour:02}:00Z,{50 if hour < 6 else 200}\n" for hour in range(24))
    (tmp_path / "p.csv").write_text("start,price\n" + "".join(rows))
    plan = cli_json("plan", "--sessions", "s.csv", "--prices", "p.csv", *garage.config)
    garage.charge("b1", "s", 5, (4, 0), (6, 16), (9, 16))
    garage.settle(6)
    assert plan["cost"] == pytest.approx(16 * 0.11875 + 8 * 0.125)
    assert totals(garage, 5).cost == Decimal("2.90")


def test_a_later_table_changes_only_what_it_states_from_local_midnight():
    portfolio = Portfolio(tariffs=[TARIFF, {"since": "2024-07-01", "tax_per_mwh": 50}])
    slots = Slots(from_iso("2024-06-30T21:00:00Z"), HOUR, 2)
    assert portfolio.prices_on(slots, "Europe/Oslo", 100.0).imported == pytest.approx(
        [187.5, 237.5]
    )


def test_a_fixed_tariff_needs_no_prices(make_garage):
    garage = make_garage({"kind": "single", "rates": [{"price_per_mwh": 300}]}, prices=False)
    garage.charge("b1", "s", 5, (5, 0), (7, 20))
    garage.settle(6)
    assert (totals(garage, 5).cost, totals(garage, 5).waiting_for) == (Decimal("6.00"), ())


def test_on_the_whole_load_the_chargers_pay_for_what_they_add_to_the_buildings_peak(make_garage):
    garage = make_garage({"peak_per_kw_month": 1, "peak_on": "whole-load"})
    load_kw = [30.0] * 18 + [50.0] * 6 + [54.0] * 24
    RedisBaseLoadStore(garage.redis).put(
        "default", "default", Series.on(Slots(at(5), HOUR, 48), load_kw)
    )
    garage.charge("b1", "night", 5, (1, 0), (2, 11))
    garage.charge("b1", "evening", 5, (19, 0), (20, 10))
    garage.settle(6)
    assert totals(garage, 5).peak_charge == 10
    assert totals(garage, 6).peak_charge == -4


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"tariffs": [{"vat": 25}]}, "write 25% as 0.25"),
        ({"tariffs": [{"since": "2024-07-01"}, {"vat": 0.1}]}, "later than the one before"),
        ({"tariffs": [{"markup": 1}]}, "did you mean 'markup_per_mwh'"),
        ({"driver_terms": [{"price": "flat"}]}, "needs flat_per_mwh"),
        ({"driver_terms": [{"since": "2024-07-15"}]}, "first day of a month"),
    ],
)
def test_mistakes_are_named(tables, message):
    with pytest.raises(ValueError, match=message):
        Portfolio(**tables)
