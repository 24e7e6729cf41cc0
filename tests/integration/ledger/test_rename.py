"""`wattherd rename` takes everything along, also when it is cut short."""

import pytest

from tests.support.billing_site import APRIL, MARCH, at
from tests.support.loop import Loop
from tests.support.two_areas import TwoAreas
from wattherd.app import rename as renaming
from wattherd.app.edits import refusals
from wattherd.app.fleet import change_fleet
from wattherd.domain.fleet import FleetChange
from wattherd.domain.grid import Charger, Node, TemporaryLimit
from wattherd.domain.grid_events import EventRecord
from wattherd.domain.series import Series
from wattherd.domain.time import HOUR, Slots
from wattherd.storage import archive
from wattherd.storage.redis.renames import RedisRenameStore
from wattherd.storage.redis.terms import RedisTermsStore

NEW = "Sør {1}/*"


@pytest.fixture
def site(redis, redis_url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    site = TwoAreas(redis, redis_url, tmp_path)
    site.tables["nodes"][1] |= {"soft_limit_kw": 9, "portfolio": "default"}
    site.with_a_past().draw("b2", 34, 4, hour=6, ends=False)
    return site


def edit(site, kind):
    """Returns the command's arguments."""
    if kind == "area":
        site.rename_area("south", NEW)
        return "rename", "area", "south", NEW, *site.config
    site.portfolio["id"] = site.tables["nodes"][1]["portfolio"] = NEW
    return "rename", "portfolio", "default", NEW, *site.config


def assert_goes_on_whole(site, kind):
    assert refusals(site.store, site.now) == []
    assert site.redis.keys("*{area:south}*" if kind == "area" else "*{portfolio:default}*") == []
    site.settle(34, 10)
    assert {day.totals.revision for day in site.days()} == {1}
    site.draw("b2", 35, 18)
    site.draw("b2", 29, 2, hour=1)
    site.settle(40)
    # The month's peak of 10 kW is not paid again, and the soft limit still fines 2 kWh a day.
    assert {day: str(cost) for day, cost in site.costs().items()} == {
        29: "18.40",
        33: "18.20",
        34: "0.40",
        35: "1.80",
    }
    april = site.billing.month(APRIL)
    assert str(april.corrections) == "0.20"
    assert [bill.number for bill in site.billing.close(MARCH, site.actor).bills] == [
        "G-000001",
        "G-000002",
    ]
    areas = {line.area for day in site.days() for line in day.sessions}
    portfolios = {day.totals.portfolio for day in site.days()} | {april.portfolio}
    assert (areas, portfolios) == (
        ({"north", NEW}, {"default"}) if kind == "area" else ({"north", "south"}, {NEW})
    )


@pytest.mark.parametrize("kind", ["area", "portfolio"])
@pytest.mark.parametrize("has_terms", [True, False])
def test_nothing_is_lost_doubled_or_billed_again(site, kind, has_terms, cli_json):
    if not has_terms:
        site.forget_terms()
    old = "south" if kind == "area" else "default"
    assert cli_json(*edit(site, kind)) == {"kind": kind, "old": old, "new": NEW}
    [entry], _ = site.store.records.audit.newest(0, 1)
    assert (entry.action, entry.body) == (f"rename {kind}", {"old": old, "new": NEW})
    assert_goes_on_whole(site, kind)


STEPS = {
    "among the keys": (RedisRenameStore, "_rewrite", 2),
    "in the archive": (archive, "write_durably", 2),
    "at the layout": (RedisTermsStore, "change_layout", 2),
    "at the records": (renaming, "_rename_records", 1),
    "at the very end": (RedisTermsStore, "put_renaming", 2),
}


@pytest.mark.parametrize("kind", ["area", "portfolio"])
@pytest.mark.parametrize("step", STEPS)
def test_one_that_is_cut_short_blocks_the_start_until_it_is_run_again(site, kind, step, cli):
    owner, name, fatal_call = STEPS[step]
    real, calls, command = getattr(owner, name), [], edit(site, kind)

    def failing(*arguments, **options):
        calls.append(arguments)
        if len(calls) == fatal_call:
            raise KeyboardInterrupt
        return real(*arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, failing)
        assert cli(*command).exit_code == 1
    [advice] = refusals(site.store, site.now, thorough=False)
    assert f"not finished; run `wattherd rename {kind}" in advice
    assert "another rename" in cli("rename", "area", "north", "x", *site.config).stderr
    assert cli(*command).exit_code == 0
    assert_goes_on_whole(site, kind)


def test_an_area_keeps_its_limits_events_history_and_what_was_added_to_it(site, cli_json):
    store, (start, end) = site.store, (at(34, 12), at(34, 14))
    added = FleetChange([Node(id="cellar", parent="south")], [Charger(id="c", node="south")])
    change_fleet(store, added, site.now)
    limit = TemporaryLimit(id="south", node="south", start=start, end=end, limit_kw=3)
    store.limits.put("south", limit)
    period = {"start": start, "end": end, "limit_kw": 2}
    record = EventRecord(
        area="south",
        event={"id": "e", "node": "south", "revision": 0, "periods": [period]},
        periods=[period],
        baseline={"method": "plan"},
        **dict.fromkeys(("source", "changed_by"), "api"),
        **dict.fromkeys(("received_at", "changed_at"), site.now),
    )
    store.grid_events.put(record, None, [(0, limit.model_copy(update={"id": "e"}))], end)
    store.base_load.put("south", "south", Series.on(Slots(at(33), HOUR, 2), 7))
    Loop(site.redis, site.settings, at(34, 8), "forecaster", "optimizer", "dispatcher").step()
    site.redis.delete(*site.redis.keys("*:replicas:*"))
    cli_json(*edit(site, "area"))

    store = site.store
    area = store.fleet.load().areas[NEW]
    assert (list(area.nodes), list(area.chargers)) == ([NEW, "cellar"], ["b2", "c"])
    assert [(x.id, x.node) for x in store.limits.get(NEW, start)] == [("e", NEW), ("south", NEW)]
    event = store.grid_events.get(NEW, "e")
    assert (event.area, event.event.node) == (NEW, NEW)
    assert store.base_load.get(NEW, NEW).value.tolist() == [7, 7]
    assert store.history.get(NEW).site.tolist() == [NEW, NEW]
    assert store.connector_states.get(NEW)["b2:1"].charger.node == NEW
    Loop(site.redis, site.settings, at(34, 8.1), "forecaster", "optimizer", "dispatcher").step()
    assert store.plans.get(NEW).plan.area == NEW


def test_an_area_that_was_added_while_running_needs_no_edit(site, cli_json):
    change_fleet(site.store, FleetChange([Node(id="yard")], [Charger(id="y", node="yard")]), 0)
    site.draw("y", 34, 1, hour=2)
    cli_json("rename", "area", "yard", "court", *site.config)
    site.settle(35)
    assert sorted(site.store.fleet.load().areas) == ["court", "north", "south"]
    assert {line.area for line in site.days()[-2].sessions} == {"court", "south"}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("area", "south", "east"), "first change the area's id from 'south' to 'east'"),
        (("area", "south", "north"), "the name 'north' is in use"),
        (("area", "west", "east"), "nothing is stored for the area 'west'; stored are: 'north'"),
        (("portfolio", "default", "default"), "the name 'default' is in use"),
        (("portfolio", "default", ""), "new: must not be empty"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(site, cli, arguments, cause):
    result = cli("rename", *arguments, *site.config)
    assert (result.exit_code, cause in result.stderr) == (2, True), result.stderr
    assert refusals(site.store, site.now) == []


def test_it_is_refused_while_services_run(site, cli):
    Loop(site.redis, site.settings, site.now, "dispatcher").step()
    result = cli(*edit(site, "area"))
    assert (result.exit_code, "services are running" in result.stderr) == (1, True)
