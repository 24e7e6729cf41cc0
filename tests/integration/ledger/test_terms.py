"""Ordinary edits of the config apply from then on, and leave the past as it was settled."""

from datetime import date

import pytest

from tests.support.billing_site import APRIL, MARCH, MAY, at
from tests.support.loop import Loop
from tests.support.two_areas import TwoAreas, money
from wattherd.app.chargers.removals import remove_charger
from wattherd.app.fleet import change_fleet, remove_node, save_nodes
from wattherd.domain.errors import InputError
from wattherd.domain.fleet import FleetChange
from wattherd.domain.grid import Charger, Node
from wattherd.domain.series import Prices
from wattherd.domain.time import HOUR, Slots
from wattherd.files.write import write_prices

PAST = {29: 18, 33: 18}
"""Each day has 30 kWh, and the month's peaks of 5 and 10 kW."""


@pytest.fixture
def fresh(redis, redis_url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return TwoAreas(redis, redis_url, tmp_path)


@pytest.fixture
def site(fresh):
    return fresh.with_a_past()


def set_price(site, per_mwh):
    site.tariff["rates"] = [{"price_per_mwh": per_mwh}]


EDITS = {
    "price": lambda site: set_price(site, 300),
    "vat": lambda site: site.tariff.update(vat=0.25),
    "peak": lambda site: site.tariff.update(peak_per_kw_month=9),
    "whole load": lambda site: (
        site.tariff.update(peak_on="whole-load"),
        site.tables["nodes"][0].update(base_load_kw=[50] + [0] * 23),
    ),
    "backdated table": lambda site: site.portfolio["tariffs"].append(
        {"since": date(2024, 3, 1), "tax_per_mwh": 50}
    ),
    "fees": lambda site: site.portfolio.update(charges={"trade_fee_per_mwh": 40}),
    "market": lambda site: site.portfolio.update(market="day-ahead"),
    "interval": lambda site: site.portfolio.update(imbalance={"period_minutes": 60}),
    "soft limit": lambda site: site.tables["nodes"][0].update(soft_limit_kw=1),
    "flat price": lambda site: site.portfolio.update(
        driver_terms=[{"price": "flat", "flat_per_mwh": 900}]
    ),
    "rating": lambda site: site.tables["chargers"][1].update(max_kw=1.4, phases=1),
    "removed area": lambda site: (site.tables["nodes"].pop(), site.tables["chargers"].pop()),
    "charger's id": lambda site: site.tables["chargers"][1].update(id="b9"),
    "charger's area": lambda site: site.tables["chargers"][1].update(node="north"),
    "letterhead": lambda site: site.tables.update(billing={"number_prefix": "X"}),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_leaves_settled_days_and_their_bills_alone(site, edit, cli):
    before, bills = site.days()[:-1], site.billed(APRIL)
    assert (site.costs(), bills) == (PAST, money(ada=6, bo=12))
    EDITS[edit](site)
    assert cli("check", *site.config).exit_code == 0
    assert site.billed(APRIL) == bills
    for day in (34, 40):  # The second has moved them all to the archive.
        site.settle(day, 10)
        assert site.days()[: len(before)] == before
        assert site.billed(APRIL) == bills
    assert site.store.sessions.changed_since("south", 0)[1] == []


def test_the_fleets_clock_moves_the_tariffs_hours_only_from_then_on(fresh):
    fresh.tariff["grid_fees"] = [{"from_hour": 10, "to_hour": 12, "price_per_mwh": 100}]
    site = fresh.with_a_past()
    site.tables["timezone"] = "Asia/Dubai"
    site.settle(34, 9.5)
    site.draw("b1", 34, 10)
    site.settle(35)
    assert site.costs() == {29: 19, 33: 19, 34: 1}


def test_a_late_session_is_settled_under_its_days_own_terms(site):
    set_price(site, 300)
    site.settle(34, 10)
    for day in (29, 31, 33, 34):
        site.draw("b1", day, 10, hour=14)
    site.settle(35)
    assert site.costs() == {29: 19, 31: 1, 33: 19, 34: 3}


def test_the_archive_has_the_terms_when_the_store_is_lost(site, redis):
    site.settle(40)
    redis.flushall()
    site.tariff.update(vat=0.25, rates=[{"price_per_mwh": 300}])
    site.settle(41)
    site.draw("b1", 33, 10, hour=14)
    site.settle(41, 2)
    assert site.costs() == {29: 18, 33: 19}
    rates = site.billing.month(APRIL).basis.vat_rates
    assert (rates[date(2024, 4, 2)], rates[date(2024, 4, 20)]) == (0, 0.25)


def test_a_day_with_a_session_keeps_its_price_until_midnight(site):
    site.draw("b1", 34, 10, hour=5)
    set_price(site, 300)
    site.settle(34, 10)
    site.draw("b1", 34, 10, hour=14)
    site.draw("b1", 35, 10)
    site.settle(36)
    assert site.costs() == PAST | {34: 2, 35: 3}


def test_an_edit_that_is_taken_back_before_midnight_never_applies(site):
    site.draw("b1", 34, 10, hour=5)
    for hour, price in ((10, 300), (11, 100)):
        set_price(site, price)
        site.settle(34, hour)
    site.draw("b1", 35, 10)
    site.settle(36)
    assert site.costs() == PAST | {34: 1, 35: 1}


def test_a_table_dated_today_applies_today(site):
    site.draw("b1", 34, 10, hour=5)
    site.portfolio["tariffs"].append({"since": date(2024, 4, 3), "tax_per_mwh": 100})
    site.settle(34, 10)
    assert site.costs() == PAST | {34: 2}


def test_a_critical_peak_that_is_announced_for_today_applies_today(fresh):
    fresh.tariff["kind"] = "critical-peak"
    site = fresh.with_a_past()
    site.draw("b1", 34, 10, hour=5)
    site.tariff["events"] = [{"start": at(34, 17), "end": at(34, 19), "price_per_mwh": 700}]
    site.settle(34, 10)
    site.draw("b1", 34, 10, hour=17)
    site.settle(35)
    assert site.costs() == PAST | {34: 8}


def test_a_month_keeps_its_peak_charge_and_drivers_terms(site):
    site.tariff["peak_per_kw_month"] = 3
    site.portfolio["driver_terms"] = [{"price": "flat", "flat_per_mwh": 900}]
    site.settle(34, 10)
    site.draw("b1", 40, 20)
    site.draw("b1", 62, 10)
    site.settle(63)
    assert site.costs() == PAST | {40: 7, 62: 16}
    assert (site.billed(APRIL), site.billed(MAY)) == (money(ada=13, bo=12), money(ada=9))


def test_before_the_first_session_everything_follows_the_file(fresh, cli):
    fresh.settle(3)
    fresh.settle(9)
    fresh.portfolio.update(
        timezone="Europe/Oslo", driver_terms=[{"price": "flat", "flat_per_mwh": 900}]
    )
    assert cli("check", *fresh.config).exit_code == 0
    fresh.settle(9, 2)
    fresh.draw("b1", 9, 10)
    fresh.settle(10)
    assert fresh.billed(MARCH) == money(ada=9)


def test_a_charger_that_moves_to_a_limited_node_is_not_fined_for_its_past(fresh):
    fresh.tables["nodes"].append({"id": "cellar", "parent": "north", "soft_limit_kw": 0})
    site = fresh.with_a_past()
    site.tables["chargers"][0]["node"] = "cellar"
    site.settle(34, 9.5)
    site.draw("b1", 34, 10)
    site.settle(35)
    assert site.costs() == PAST | {34: 2}


def test_new_products_do_not_move_the_deadline_that_a_quote_is_judged_by(make_garage):
    garage = make_garage()
    garage.settle(1)
    need = {"energy_kwh": 15, "product": "green"}
    session = garage.charge("b1", "s", 1, (2, 0), (4, 5), need=need)
    garage.tables["products"] = {"green_kw": 15}
    garage.settle(1, 5)
    assert garage.billing.ledger_month(MARCH).logs[session].deadline == at(1, 12)


def test_an_area_changes_portfolio_with_its_next_session(site, cli):
    """Also the way to another time zone or currency."""
    other = {"id": "nok", "timezone": "Asia/Dubai", "currency": "NOK"}
    site.tables["portfolios"].append(site.portfolio | other)
    site.draw("b2", 34, 20, hour=5)
    site.tables["nodes"][1]["portfolio"] = "nok"
    assert cli("check", *site.config).exit_code == 0
    site.settle(34, 9.5)
    site.draw("b2", 34, 8)
    site.draw("b2", 33, 2, hour=1)
    for day in (35, 40):
        site.settle(day)
        assert (site.kwh(0), site.kwh(1)) == (82, 8)
        assert site.billed(APRIL, 0) == money(ada=6, bo=14.2)
        assert site.billed(APRIL, 1) == money(bo=4.8)


def test_changes_made_while_running_take_effect_at_their_instant(site):
    site.tables["portfolios"].append(site.portfolio | {"id": "second"})
    site.settle(34, 9)
    change = FleetChange([Node(id="yard")], [Charger(id="y", node="yard")])
    change_fleet(site.store, change, site.now)
    site.draw("y", 34, 10, ends=False)
    site.now = at(34, 12)
    moved = [Node(id="yard", portfolio="second")]
    with pytest.raises(InputError, match="a car is plugged in at 'y'"):
        save_nodes(site.actor, moved, dry_run=False)
    site.draw("y", 34, 10)
    save_nodes(site.actor, moved, dry_run=False)
    site.draw("y", 34, 4, hour=13)
    site.now = at(34, 16)
    remove_charger(site.actor, "y", "gone")
    remove_node(site.actor, "yard", dry_run=False)
    site.settle(35)
    assert (site.kwh(0), site.kwh(1)) == (70, 4)


def test_check_says_which_days_keep_their_terms_and_restate_corrects_them(site, cli, cli_json):
    assert cli_json("check", *site.config)["notes"] == []
    set_price(site, 200)
    [note] = cli_json("check", *site.config)["notes"]
    assert "the days from 2024-03-29 to 2024-04-02 keep the tariffs" in note
    assert "`wattherd restate --portfolio default --since 2024-03-29`" in note

    done = cli_json("restate", "--since", "2024-04-01", *site.config)
    assert done["days"] == [{"day": "2024-04-02", "cost_before": "18.00", "cost": "21.00"}]
    assert site.costs() == {29: 18, 33: 21}
    unconfirmed = cli("restate", "--since", "2024-03-29", *site.config)
    assert (unconfirmed.exit_code, "March 2024 is closed" in unconfirmed.stderr) == (2, True)
    cli_json("restate", "--since", "2024-03-29", "--yes", *site.config)
    site.settle(40)
    assert site.costs() == {29: 21, 33: 21}
    assert site.billing.month(APRIL).corrections == 3
    assert cli_json("check", *site.config)["notes"] == []
    refused = cli("restate", "--since", "2023-01-01", "--yes", *site.config)
    assert (refused.exit_code, "one of the last 100" in refused.stderr) == (2, True)


def test_days_without_terms_get_those_of_the_first_start(site):
    site.forget_terms()
    site.settle(34, 10)
    set_price(site, 300)
    site.settle(34, 11)
    for day in (29, 33, 34):
        site.draw("b1", day, 10, hour=14)
    site.settle(35)
    assert site.costs() == {29: 19, 33: 19, 34: 3}


def test_a_new_exchange_rate_leaves_the_prices_of_settled_days_alone(make_garage, tmp_path):
    feeds = {"folder": tmp_path / "feed", "price_unit": "EUR/MWh", "exchange_rates": {"EUR": 10}}
    garage = make_garage({}, prices=False, portfolio={"currency": "NOK", "feeds": feeds})
    feeds["folder"].mkdir()
    write_prices(feeds["folder"] / "prices.csv", Prices.on(Slots(at(1), HOUR, 96), 100))

    def restart(day, hour):
        garage.now = at(day, hour)
        loop = Loop(garage.redis, garage.settings, garage.now, "ledger", "forecaster")
        for seconds in (0, 10):  # A new file is read when two scans have found it the same.
            loop.step(seconds)

    restart(1, 0)
    for day in (1, 2):
        garage.charge("b1", f"s{day}", day, (2, 0), (4, 10))
    feeds["exchange_rates"]["EUR"] = 12
    restart(2, 9)
    garage.charge("b1", "s3", 3, (2, 0), (4, 10))
    restart(4, 0)
    garage.settle(4)
    assert [totals.cost for totals in garage.store.ledger.totals("default")] == [10, 10, 12, 0]


def test_a_draft_says_how_to_give_its_month_the_files_price_for_drivers(site, cli, cli_json):
    site.portfolio["driver_terms"] = [{"price": "flat", "flat_per_mwh": 900}]
    advice = cli("bill", "--month", "2024-04", *site.config).stderr.split("`")[1]
    assert advice == "wattherd restate --portfolio default --since 2024-04-01"
    cli_json(*advice.split()[1:], *site.config)
    assert site.billed(APRIL) == money(ada=9, bo=18)
    assert "restate" not in cli("bill", "--month", "2024-04", *site.config).stderr
