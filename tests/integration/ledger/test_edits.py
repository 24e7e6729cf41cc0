"""Edits that would lose, double or relabel something are refused, and each way forward works."""

import json
import shlex
import shutil

import pytest

from tests.support.billing_site import APRIL, at
from tests.support.two_areas import TwoAreas, money
from wattherd.app.edits import refusals
from wattherd.app.fleet import change_fleet
from wattherd.domain.fleet import FleetChange
from wattherd.domain.grid import Charger, Node
from wattherd.domain.time import DAY


@pytest.fixture
def fresh(redis, redis_url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return TwoAreas(redis, redis_url, tmp_path)


@pytest.fixture(params=["recorded", "from before terms were kept"])
def site(fresh, request):
    fresh.with_a_past()
    fresh.draw("b1", 34, 1, hour=6, ends=False)
    if request.param != "recorded":
        fresh.forget_terms()
    return fresh


@pytest.fixture
def refused(cli):
    def check(site):
        result = cli("check", "--json", *site.config)
        found = json.loads(result.stdout)["refused"]
        assert result.exit_code == (1 if found else 0)
        assert all(cause in result.stderr for cause in found)
        return " ".join(found)

    return check


def move_to_another_portfolio(site):
    site.tables["portfolios"].append({"id": "second"})
    site.tables["nodes"][0]["portfolio"] = "second"


EDITS = {
    "wattherd rename area south 'south side'": lambda s: s.rename_area("south", "south side"),
    "wattherd rename portfolio default home": lambda s: s.portfolio.update(id="home"),
    "hours would be lost or counted twice": lambda s: s.portfolio.update(timezone="Europe/Oslo"),
    "amounts in EUR, which would be added to NOK": lambda s: s.portfolio.update(currency="NOK"),
    "a session is open at charger 'b1'": lambda s: s.tables["chargers"].pop(0),
    "wattherd chargers remove b1 --gone": lambda s: s.tables["chargers"][0].update(id="b9"),
    "no longer has in area 'north'": lambda s: s.tables["chargers"][0].update(node="south"),
    "while sessions are open at b1": move_to_another_portfolio,
    "lacks the archived days of portfolio 'default' from 2024-03-29": lambda s: s.tables.update(
        ledger={"archive": s.folder / "elsewhere"}
    ),
}


@pytest.mark.parametrize("advice", EDITS)
def test_check_refuses_it_and_says_what_to_do(site, refused, advice):
    assert refused(site) == ""
    EDITS[advice](site)
    assert advice in refused(site)


def test_another_name_for_the_same_clock_is_no_change(site, refused):
    site.portfolio["timezone"] = "Atlantic/Reykjavik"
    assert refused(site) == ""


def test_a_connector_with_a_session_cannot_be_dropped(fresh, refused):
    fresh.tables |= {"nodes": [{"id": "default"}]}
    fresh.tables["chargers"] = [{"id": "b1", "node": "default", "connectors": 2}]
    fresh.settle(1)
    fresh.charge("b1", "s", 1, (2, 0), (3, 1), connector=2, ends=False)
    fresh.tables["chargers"][0]["connectors"] = 1
    assert "a session is open at charger 'b1'" in refused(fresh)


def test_a_charger_can_go_once_its_session_has_ended(site, refused):
    site.draw("b1", 34, 1, hour=6)
    site.tables["chargers"].pop(0)
    assert refused(site) == ""
    site.settle(35)
    assert site.kwh() == 61


def test_a_dead_chargers_session_can_be_ended(site, refused, cli_json):
    cli_json("chargers", "remove", "b1", "--gone", *site.config)
    site.tables["chargers"].pop(0)
    assert refused(site) == ""
    site.settle(35)
    assert (site.kwh(), site.days()[-2].totals.waiting_for) == (61, ())


def test_a_gone_charger_loses_its_mqtt_account_and_a_live_ones_session_is_said_to_stay(site, cli):
    site.draw("b2", 34, 1, ends=False)
    site.now = at(34, 12) + 5
    cli("secrets", "add", "charger", "b2", *site.config)
    assert "stays open" in cli("chargers", "remove", "b2", "--gone", *site.config).stdout
    assert "b2" not in cli("secrets", "list", *site.config).stdout
    site.now += 11 * 60
    assert "stays open" not in cli("chargers", "remove", "b2", "--gone", *site.config).stdout


def test_a_portfolio_is_given_up_once_its_days_are_final(fresh, refused):
    site = fresh.with_a_past()
    site.tables["portfolios"].insert(0, site.portfolio | {"id": "next"})
    site.settle(40)
    site.tables["portfolios"].pop()
    assert "keep its [[portfolios]] table, with no area, until 2024-07-11" in refused(site)
    site.now = at(33) + 100 * DAY
    assert refused(site) == ""


def test_a_currency_with_nothing_but_prices_changes_with_the_id(make_garage, refused):
    garage = make_garage()
    garage.settle(1)
    garage.tables["portfolios"][0]["currency"] = "NOK"
    assert "give it a new `id` as well" in refused(garage)
    garage.tables["portfolios"][0]["id"] = "no1"
    assert refused(garage) == ""


def test_the_archive_moves_with_its_files_or_is_declared_incomplete(site, refused):
    old, new = site.settings.archive_folder, site.folder / "elsewhere"
    site.tables["ledger"]["archive"] = new
    new.mkdir()
    (new / "incomplete").touch()
    assert refused(site) == ""
    shutil.rmtree(new)
    assert "Move the contents" in refused(site)
    old.rename(new)
    assert refused(site) == ""
    site.settle(34, 10)
    assert site.billed(APRIL) == money(ada=6.1, bo=12)


def test_what_was_added_while_running_keeps_its_node_and_portfolio_in_the_file(fresh, refused):
    fresh.tables["portfolios"].append({"id": "second"})
    fresh.settle(1)
    added = FleetChange([Node(id="yard", portfolio="second")], [Charger(id="y", node="south")])
    change_fleet(fresh.store, added, fresh.now)
    fresh.tables["portfolios"].pop()
    assert "wattherd sites add yard --portfolio OTHER" in refused(fresh)
    fresh.rename_area("south", "east")
    assert "charger 'y' is on the unknown node 'south'" in refused(fresh)
    assert "wattherd rename area south east" in refused(fresh)


def test_the_advice_can_be_pasted_into_a_shell(fresh, cli):
    site = fresh.with_a_past()
    site.rename_area("south", "-it's $HOME*")
    [advice] = refusals(site.store, site.now)
    _, name, kind, *rest = shlex.split(advice.split("`")[1])
    assert cli(name, kind, *site.config, *rest).exit_code == 0
    assert refusals(site.store, site.now) == []


def test_a_portfolio_that_was_stopped_for_months_is_not_lost_either(fresh, refused):
    site = fresh.with_a_past()
    site.now = at(200)
    site.portfolio["id"] = "home"
    advice = refused(site)
    assert "wattherd rename portfolio default home" in advice and "one more start" in advice
    site.tables["portfolios"].append(site.portfolio | {"id": "default"})
    site.settle(200)
    site.tables["portfolios"].pop()
    assert refused(site) == ""


def test_what_left_the_config_before_terms_were_kept_does_not_block_the_first_start(fresh, refused):
    site = fresh.with_a_past()
    site.draw("b1", 34, 1, hour=6, ends=False)
    site.draw("b2", 34, 1, hour=6, ends=False)
    site.tables |= {"nodes": [{"id": "north"}], "chargers": []}
    site.portfolio["id"] = "home"
    for day in (34, 37):
        site.forget_terms()
        site.settle(day, 10)
    site.forget_terms()
    assert refused(site) == ""
