from datetime import date

from wattherd.domain.settings.market import Portfolio
from wattherd.settlement.terms import Terms


def terms(*tariffs, **keys):
    return Terms.of(Portfolio(tariffs=list(tariffs), **keys), "UTC", [])


def taxes(kept, *days):
    return [kept.portfolio.tariff_on(date(2026, 3, day)).tax_per_mwh for day in days]


def test_an_edit_keeps_the_earlier_tables_and_takes_the_files_later_ones():
    old = terms(
        {"tax_per_mwh": 1}, {"since": "2026-03-05", "tax_per_mwh": 2}, {"since": "2026-03-20"}
    )
    new = terms({"tax_per_mwh": 7}, {"since": "2026-03-25", "tax_per_mwh": 8})
    assert taxes(old.followed_by(new, date(2026, 3, 10)), 4, 9, 10, 24, 25) == [1, 2, 7, 7, 8]


def test_a_first_table_with_a_later_date_still_holds_before_the_edit():
    old, new = (terms({"since": "2026-03-20", "tax_per_mwh": tax}) for tax in (1, 7))
    assert taxes(old.followed_by(new, date(2026, 3, 10)), 9, 10, 20) == [1, 7, 7]


def test_they_come_back_as_they_were_stored_with_no_feed_in_them(tmp_path):
    kept = terms({"vat": 0.25}, feeds={"folder": tmp_path, "exchange_rates": {"NOK": 0.09}})
    kept = terms({}).followed_by(kept, date(2026, 3, 10))
    assert Terms.model_validate_json(kept.as_json()) == kept
    assert str(tmp_path) not in kept.as_json()
