from datetime import date

import pytest

from wattherd.domain.drivers import Account, Roster, Validity
from wattherd.domain.errors import InputError
from wattherd.domain.time import DAY, from_iso

NOW = from_iso("2026-03-15T15:00+01:00")


def saved(roster, now, **bays):
    accounts = [Account(id=id, bays=held) for id, held in bays.items()]
    accounts = roster.keeping_the_past(accounts, now)
    roster.check(accounts)
    return Roster((roster.accounts | {a.id: a for a in accounts}).values(), "Europe/Oslo")


@pytest.fixture
def roster():
    return Roster([Account(id="ada", bays=["b1"])], "Europe/Oslo")


@pytest.mark.parametrize(
    "text", ["2026-03-15", "2026-03-15T00:00:00Z", "2026-03-15T15:00:00+01:00"]
)
def test_an_end_is_written_as_it_was_read(text):
    read = Validity.model_validate_json(Validity(until=text).model_dump_json())
    assert read.model_dump(mode="json")["until"] == text


@pytest.mark.parametrize(
    ("period", "cause"),
    [
        ({"since": "2026-03-15T15:00"}, "has no zone"),
        ({"since": "soon"}, "write a day"),
        ({"since": "0001-01-01T01:00+05:00"}, "in the years"),
        ({"since": "2026-03-15T15:00Z", "until": "2026-03-13"}, "before it starts"),
        ({"since": "2026-03-15T15:00Z", "until": "2026-03-15T14:00Z"}, "before it starts"),
    ],
)
def test_a_doubtful_period_is_refused(period, cause):
    with pytest.raises(ValueError, match=cause):
        Validity(**period)


def test_whole_days_include_both_ends_on_the_fleets_clock():
    day = date(2026, 3, 15)
    roster = Roster([Account(id="ada", bays=["b1"], since=day, until=day)], "Europe/Oslo")
    midnight = NOW - 15 * 3600
    owners = [roster.bay_owner("b1", midnight + s) for s in (-1, 0, DAY - 1, DAY)]
    assert owners == [None, "ada", "ada", None]
    always = Account(id="ada", bays=["b1"], since=date.min, until=date.max)
    assert Roster([always], "Asia/Tokyo").bay_owner("b1", NOW) == "ada"


def test_a_bay_goes_and_comes_back_and_saving_again_changes_nothing(roster):
    for now, bays in ((NOW, {"ada": [], "bo": ["b1"]}), (NOW + DAY, {"ada": ["b1"], "bo": []})):
        roster = saved(roster, now, **bays)
        assert saved(roster, now + 60, **bays).accounts == roster.accounts
    owners = [roster.bay_owner("b1", NOW + s) for s in (-1, 0, DAY - 1, DAY)]
    assert owners == ["ada", "bo", "bo", "ada"]


def test_a_stated_start_moves_the_past(roster):
    roster = saved(roster, NOW, ada=[], bo=[{"id": "b1", "since": "2026-03-10"}])
    assert [roster.bay_owner("b1", NOW - days * DAY) for days in (6, 5)] == ["ada", "bo"]


@pytest.mark.parametrize("since", [None, "2026-03-15"])
def test_a_move_to_another_bay_keeps_the_first_ones_period(since):
    roster = Roster([Account(id="ada", bays=["b1"], since="2026-03-10")], "Europe/Oslo")
    moved = Account(id="ada", bays=[{"id": "b2", "since": since}], since=since)
    roster = Roster(roster.keeping_the_past([moved], NOW), "Europe/Oslo")
    owners = [roster.bay_owner("b1", NOW - days * DAY) for days in (6, 5, 0)]
    assert owners == [None, "ada", None]
    assert roster.keeping_the_past([moved], NOW + DAY) == [roster.accounts["ada"]]


def test_a_bay_that_is_still_held_is_not_taken(roster):
    with pytest.raises(InputError, match="both 'ada' and 'bo' on 2026-03-15 at 15:00"):
        saved(roster, NOW, bo=["b1"])
