import csv
import random
import shutil
from decimal import Decimal
from pathlib import Path

import pytest

from tests.support.billing_site import ADA, APRIL, MARCH, TARIFF, at, items
from wattherd.app.billing import Billing
from wattherd.domain.drivers import Account
from wattherd.domain.errors import DatabaseAwayError, InputError
from wattherd.domain.needs import Request
from wattherd.storage.redis.ledger import RedisLedgerStore
from wattherd.storage.sql.tables import closed_months

PEAKED = TARIFF | {"peak_per_kw_month": 4}
NIGHT = (18, 0), (24, 0), (26, 16), (31, 16)
"""Plugged in at 18:00, and 16 kWh after midnight: 1.90, where on arrival it would be 5.80."""


def test_writes_numbered_statements_and_an_accounting_file(make_garage, cli_json):
    garage = make_garage()
    garage.charge("b3", "a", 4, *NIGHT, tag="04AA11")
    garage.charge("b2", "b", 6, (12, 0), (13, 8))
    guest = garage.charge("b3", "c", 7, (12, 0), (13, 8), tag="GUEST")
    garage.settle(32)
    result = cli_json("bill", "--month", "2024-03", *garage.config)
    shown = [(s["number"], s["account"], s["total"], s["saving"]) for s in result["statements"]]
    assert shown == [("G-000001", "ada", "1.90", "3.90"), ("G-000002", "bo", "2.90", "0.00")]
    assert (result["cost"], result["unbilled"], result["unmatched"]) == ("7.70", "2.90", [guest])
    page = Path(result["statements"][0]["file"]).read_text(encoding="utf-8")
    assert all(text in page for text in ("Ada Åsen", "G-000001", "1.90 EUR", "3.90 EUR"))
    assert "Bo Berg" not in page
    with Path(result["accounting_csv"]).open(encoding="utf-8") as file:
        row = next(csv.DictReader(file))
    assert [row[n] for n in ("date", "energy_kwh", "net", "vat", "gross")] == [
        *("2024-04-01", "16.000", "1.52", "0.38", "1.90")
    ]


def test_a_closed_month_outlives_the_store_and_later_settings(make_garage, cli_json, tmp_path):
    garage = make_garage()
    garage.charge("b1", "a", 4, *NIGHT)
    garage.close(MARCH)
    cli_json("bill", "--month", "2024-03", "--out", "first", *garage.config)
    garage.redis.flushall()
    garage.tables["billing"] = {"issuer": "Another"}
    garage.tables["servers"].pop("redis_url")
    cli_json("bill", "--month", "2024-03", "--out", "again", *garage.config)
    first, again = ({p.name: p.read_bytes() for p in Path(n).iterdir()} for n in ("first", "again"))
    assert len(first) == 3
    assert first == again


def test_drafts_take_no_numbers(make_garage, cli_json):
    garage = make_garage()
    garage.charge("b1", "a", 4, *NIGHT)
    garage.settle(20)
    running = cli_json("bill", "--month", "2024-03", *garage.config)
    garage.settle(32)
    asked = cli_json("bill", "--month", "2024-03", "--draft", *garage.config)
    for draft in (running, asked):
        assert (draft["closed"], draft["statements"][0]["number"]) == (False, None)
    assert garage.close(MARCH).bills[0].number == "G-000001"


def test_a_month_waits_for_its_prices_and_for_the_ledger(make_garage, cli):
    garage = make_garage(prices=False)
    garage.charge("b1", "a", 4, *NIGHT)
    garage.settle(6)
    garage.publish_prices()
    garage.now = at(33)
    assert "last day" in cli("bill", "--month", "2024-03", *garage.config).stderr
    garage.redis.delete(*garage.redis.keys("*:prices:day-ahead"))
    garage.settle(33)
    refused = cli("bill", "--month", "2024-03", *garage.config)
    assert (refused.exit_code, "prices are missing" in refused.stderr) == (2, True)
    garage.publish_prices()
    assert garage.close(MARCH).total == Decimal("1.90")
    assert "YYYY-MM" in cli("bill", "--month", "March", *garage.config).stderr
    assert "no day in May 2020" in cli("bill", "--month", "2020-05", *garage.config).stderr


@pytest.mark.parametrize("late", ["session", "reading", "quote"])
def test_a_month_waits_for_what_the_ledger_has_yet_to_settle(make_garage, cli, cli_json, late):
    garage = make_garage()
    session = garage.charge("b1", "a", 31, (1, 0), (2, 8), ends=False)
    garage.settle(32)
    if late == "quote":
        garage.store.ledger.put_quote("default", session, 237.5, at(31, 1))
    elif late == "reading":
        garage.charge("b1", "a", 31, (1, 0), (2, 8), (3, 16))
    else:
        garage.charge("b2", "b", 12, (1, 0), (2, 8))
    billing = "bill", "--month", "2024-03", *garage.config
    assert "yet to settle some of its sessions" in cli(*billing).stderr
    assert cli_json(*billing, "--draft")["waiting_for"] == ["sessions"]
    assert garage.close(MARCH).total == Decimal("1.90")


@pytest.mark.parametrize("day", [20, 32])
def test_energy_with_no_price_gives_no_draft(make_garage, cli, day):
    garage = make_garage(prices=False)
    garage.charge("b1", "a", 4, *NIGHT)
    garage.settle(day)
    refused = cli("bill", "--month", "2024-03", "--draft", *garage.config)
    assert (refused.exit_code, "prices are missing for 2024-03-05" in refused.stderr) == (2, True)
    assert not Path("bills").exists()


def test_a_second_draft_removes_the_first_and_nothing_else(make_garage, cli_json):
    garage, folder = make_garage(), Path("bills/2024-03-draft")
    garage.save(Account(id="<c&y>", bays=["b3"]))
    sessions = [garage.charge(bay, "a", 4, *NIGHT) for bay in ("b1", "b3")]
    garage.settle(20)
    cli_json("bill", "--month", "2024-03", *garage.config)
    shutil.copy(folder / "draft-2-ada.html", folder / "draft-2-ada-checked.html")
    (folder / "draft-1-letter.html").write_text("Dear tenants")
    cli_json("drivers", "assign", "bo", *sessions, *garage.config)
    cli_json("bill", "--month", "2024-03", *garage.config)
    assert {path.name for path in folder.iterdir()} == {
        *("all.html", "accounting.csv", "draft-1-bo.html"),
        *("draft-2-ada-checked.html", "draft-1-letter.html"),
    }


@pytest.mark.parametrize(
    "terms", [{}, {"peak_share": "operator"}, {"price": "flat", "flat_per_mwh": 400}]
)
def test_the_sessions_export_bills_what_the_statements_do(make_garage, cli_json, terms):
    def exported(*period):
        cli_json("settlement", *period, "--out", "out", *garage.config)
        with Path("out/sessions.csv").open(encoding="utf-8") as file:
            return {row["session"]: Decimal(row["billed"]) for row in csv.DictReader(file)}

    garage = make_garage(PEAKED, terms)
    garage.charge("b1", "fast", 3, (1, 0), (2, 10))
    garage.charge("b2", "slow", 30, (21, 0), (28, 31))
    stated = {bill.sessions[0].session: bill.total for bill in garage.close(MARCH).bills}
    assert exported("--from", "2024-03-01") == stated
    by_day = [exported("--day", f"2024-03-{day}")["b2:slow"] for day in (30, 31)]
    assert sum(by_day) == stated["b2:slow"]


@pytest.mark.parametrize(
    ("rule", "ada", "bo"),
    [("energy", "12.50", "37.50"), ("contribution", "50.00", None), ("operator", None, None)],
)
def test_the_peak_charge_is_shared_by_the_stated_rule(make_garage, rule, ada, bo):
    garage = make_garage(PEAKED, {"peak_share": rule})
    garage.charge("b2", "slow", 30, (0, 0), (6, 30))
    garage.charge("b1", "fast", 31, (1, 0), (2, 10))
    month = garage.close(MARCH)
    assert [dict(items(month, id)).get("peak") for id in ("ada", "bo")] == [ada, bo]
    assert month.unbilled == (50 if rule == "operator" else 0)


def test_pass_through_statements_sum_to_the_ledger_to_the_cent(make_garage):
    vat_rises = [PEAKED, {"since": "2024-03-30", "vat": 0.27}]
    garage, dice = make_garage(vat_rises, portfolio={"market": "day-ahead"}), random.Random(1)
    for n in range(30):
        hour, kwh = dice.uniform(0, 24), dice.uniform(0.1, 20)
        garage.charge(f"b{n % 2 + 1}", f"s{n}", dice.randint(28, 31), (hour, 0), (hour + 7, kwh))
    month = garage.close(MARCH)
    days = RedisLedgerStore(garage.redis).totals("default")
    assert month.total == sum(day.cost for day in days if day.day < APRIL) > 100
    assert {str(item.vat_rate) for item in month.bills[0].items} == {"0.25", "0.27"}


def test_a_session_across_the_months_edge_is_billed_in_both(make_garage):
    garage = make_garage()
    garage.charge("b1", "a", 31, (22, 0), (23, 0), (25, 16))
    march, april = garage.close(MARCH), garage.close(APRIL)
    assert (items(march, "ada"), items(april, "ada")) == (
        [("energy", "2.60")],
        [("energy", "0.95")],
    )
    assert march.bills[0].saving + april.bills[0].saving == Decimal("1.66")  # 1.65, in halves
    assert (april.bills[0].number, april.bills[0].sessions[0].flags) == ("G-000002", ("part",))


def test_a_flat_price_bears_no_shares_and_a_quote_overrides_it(make_garage):
    garage = make_garage(PEAKED, {"price": "flat", "flat_per_mwh": 400})
    garage.charge("b1", "a", 30, *NIGHT)
    RedisLedgerStore(garage.redis).put_quote("default", garage.charge("b2", "b", 30, *NIGHT), 123.4)
    month = garage.close(MARCH)
    assert (items(month, "ada"), items(month, "bo")) == ([("energy", "6.40")], [("energy", "1.97")])


@pytest.mark.parametrize(
    ("terms", "overrun", "abandoned"),
    [({}, "8.00", "8.00"), ({"overrun": "standard", "abandoned": "standard"}, "4.95", "1.90")],
)
def test_quoted_sessions_that_overrun_or_are_abandoned(make_garage, terms, overrun, abandoned):
    garage = make_garage(TARIFF, terms)
    for charger, asked_kwh in (("b1", 8), ("b2", 30)):
        need = Request(energy_kwh=asked_kwh, departure=at(5, 9))
        session = garage.charge(charger, "s", 4, *NIGHT, need=need)
        RedisLedgerStore(garage.redis).put_quote("default", session, 500)
    month = garage.close(MARCH)
    assert [str(bill.total) for bill in month.bills] == [overrun, abandoned]


def test_a_session_that_never_ends_is_billed_to_its_last_reading(make_garage):
    garage = make_garage()
    garage.charge("b1", "a", 4, *NIGHT, ends=False)
    [bill] = garage.close(MARCH).bills
    assert (bill.total, bill.sessions[0].flags) == (Decimal("1.90"), ("unfinished",))


def test_late_sessions_and_assignments_carry_forward_once(make_garage, cli_json):
    garage = make_garage()
    wrong = garage.charge("b1", "a", 4, *NIGHT)
    guest = garage.charge("b3", "g", 7, (12, 0), (13, 8))
    march = garage.close(MARCH)
    garage.charge("b1", "late", 7, (1, 0), (5, 40))
    assert [s["session"] for s in cli_json("drivers", "unmatched", *garage.config)["sessions"]] == [
        guest
    ]
    cli_json("drivers", "assign", "bo", guest, wrong, *garage.config)
    april = garage.close(APRIL)
    assert items(april, "ada") == [("correction", "2.85")]
    assert items(april, "bo") == [("correction", "4.80")]
    assert garage.billing.month(MARCH) == march
    assert garage.billing.month(APRIL.replace(month=5)).bills == ()


def test_new_terms_and_lost_bays_do_not_reopen_a_closed_month(make_garage):
    garage = make_garage(PEAKED)
    garage.charge("b1", "a", 30, *NIGHT)
    garage.close(MARCH)
    garage.save(Account(id="ada"), Account(id="cy", bays=["b1"]))
    garage.tables["portfolios"][0]["driver_terms"] = [{"price": "flat", "flat_per_mwh": 900}]
    assert garage.close(APRIL).bills == ()


def test_lost_files_stop_the_next_month_instead_of_refunding_or_reusing_numbers(
    make_garage, tmp_path
):
    garage, folder = make_garage(), tmp_path / "state/archive/default"
    garage.charge("b1", "a", 4, *NIGHT)
    garage.close(MARCH)
    garage.charge("b1", "b", 40, *NIGHT)
    shutil.move(folder / "2024-03-05", tmp_path / "day")
    with pytest.raises(InputError, match="2024-03-05 was billed"):
        garage.close(APRIL)
    shutil.move(tmp_path / "day", folder / "2024-03-05")
    database = garage.store.records.database
    [march] = database.rows(closed_months)
    database.remove(closed_months, ["default"])
    with pytest.raises(InputError, match="no number is used twice"):
        garage.close(APRIL)
    database.put(closed_months, [march | {"json": '{"format": 9}'}])
    with pytest.raises(InputError, match="bill format 9"):
        garage.close(APRIL)


def test_a_full_disk_closes_nothing_and_spends_no_number(make_garage):
    garage = make_garage()
    for day in range(4, 24):
        garage.charge("b1", f"s{day}", day, *NIGHT)
    garage.settle(32)
    actor = garage.actor
    with actor.store.records.database.reading() as connection:
        connection.exec_driver_sql("PRAGMA max_page_count = 1")
    with pytest.raises(DatabaseAwayError, match="disk is full"):
        Billing(actor.store, garage.settings.portfolios[0]).close(MARCH, actor)
    assert garage.store.records.bills.months("default") == []
    assert garage.close(MARCH).bills[0].number == "G-000001"


def test_names_stay_text_in_pages_spreadsheets_and_paths(make_garage, cli_json):
    garage = make_garage()
    odd = Account(id="../x", name='=SUM(A1)<script>"', bays=["b3"])
    garage.save(ADA, odd)
    garage.charge("b3", "a", 4, *NIGHT)
    garage.settle(32)
    result = cli_json("bill", "--month", "2024-03", "--out", "out", *garage.config)
    page = Path(result["statements"][0]["file"])
    assert page.parent == Path("out")
    assert "<script>" not in page.read_text(encoding="utf-8")
    assert "\"'=SUM(A1)" in Path(result["accounting_csv"]).read_text(encoding="utf-8")
