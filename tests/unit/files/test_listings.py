"""Accounts, chargers and cleared volumes, as people keep them."""

from datetime import date

import pytest

from tests.support.sample_files import save
from wattherd.domain.errors import InputError
from wattherd.files.bids import read_cleared
from wattherd.files.drivers import read_accounts
from wattherd.files.fleet import SITE_COLUMNS, read_fleet_table

ACCOUNTS = "id,name,since,until\nflat-1,Åse,2026-02-01,2026-03-31\nflat-2,Bo,,\n"
HOUR = "2024-03-14T00:00Z,2024-03-14T01:00Z"


def dated(since, until):
    return ACCOUNTS.replace("2026-02-01", since).replace("2026-03-31", until)


SAVED = {
    "title": "Residents\n\n" + ACCOUNTS,
    "export details": "# Exported: 2026-01-10\nAccount,4711\n" + ACCOUNTS,
    "group names": "Who,,When,\n" + ACCOUNTS,
    "separator line": "sep=|\n" + ACCOUNTS.replace(",", "|"),
    "header again": ACCOUNTS + "id,name,since,until\n",
    "day first": dated("01/02/2026", "31/03/2026"),
    "month first": dated("2/1/26", "3/31/26"),
    "month names": dated("1 Feb 2026", "31-Mar-26"),
    "dots and midnight": dated("1.2.2026", "2026-03-31 00:00:00"),
}


@pytest.mark.parametrize("way", SAVED)
def test_accounts_read_the_same_however_they_are_saved(way, tmp_path):
    accounts, unused = read_accounts(save(tmp_path, SAVED[way]))
    assert [(a.id, a.name, a.since, a.until) for a in accounts] == [
        ("flat-1", "Åse", date(2026, 2, 1), date(2026, 3, 31)),
        ("flat-2", "Bo", None, None),
    ]
    assert not unused


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (dated("01/02/2026", "2026-03-31"), "line 2: .* day and month can be told apart"),
        (dated("01/02/2026", "31.03.2026"), "line 2: .* day and month can be told apart"),
        (dated("26-02-01", "26-03-31"), "line 2: '26-02-01' is not a date"),
        (dated("2026-02-01 27:00", ""), "line 2: .* is not a date"),
        (ACCOUNTS + "Total,2,,\n", "line 4: this looks like a row of totals"),
    ],
)
def test_accounts_that_leave_a_doubt_are_refused(text, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read_accounts(save(tmp_path, text))


@pytest.mark.parametrize("text", ["01.02.2026 17:00", "2026-02-01T16:00Z", "1 Feb 2026 5 pm"])
def test_a_time_with_no_zone_is_on_the_fleets_clock(text, tmp_path):
    [account, _], _ = read_accounts(save(tmp_path, dated(text, "")), "Europe/Oslo")
    assert account.model_dump(mode="json")["since"] == "2026-02-01T17:00:00+01:00"


def test_a_title_that_names_a_field_is_not_the_header(tmp_path):
    table = read_fleet_table(save(tmp_path, "Site\nid,fuse\nnorth,63\n"), SITE_COLUMNS)
    assert table.rows == {3: {"id": "north", "limit_a": 63}}


def test_a_row_of_units_counts_for_its_columns(tmp_path):
    table = read_fleet_table(save(tmp_path, "id,limit_kw\n,W\nnorth,40000\n"), SITE_COLUMNS)
    assert table.rows == {3: {"id": "north", "limit_kw": 40}}


@pytest.mark.parametrize(
    "text",
    [
        f"Start (UTC),End (UTC),Volume (MW)\n{HOUR},0.5",
        f"start,end,volume\nUTC,UTC,kWh\n{HOUR},500",
        f"start,end,volume_mw\n{HOUR},500 kW",
    ],
)
def test_cleared_volumes_take_their_unit_from_where_it_is_written(text, tmp_path):
    assert read_cleared(save(tmp_path, text)).position_kw().value.tolist() == [500]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([f"{HOUR},500 kWh"], "line 2: volume: '500 kWh' is not a number of MW"),
        ([f"{HOUR},1"] * 10_001, "line 10002: there are more than 10,000 rows"),
    ],
)
def test_cleared_volumes_in_a_wrong_unit_or_past_the_limit_are_refused(rows, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read_cleared(save(tmp_path, "\n".join(["start,end,volume_mw", *rows])))
