"""Events by MQTT, through the real services to simulated cars, the report and the ledger."""

import json
from decimal import Decimal

import jsonschema
import pytest

from tests.support import DOCS
from tests.support.depot import START
from wattherd.domain.time import HOUR, to_iso
from wattherd.storage.redis.dead_letters import RedisDeadLetterStore
from wattherd.storage.redis.limits import RedisLimitStore
from wattherd.storage.redis.plans import RedisPlanStore


def test_a_cap_is_planned_at_once_kept_reported_and_paid(depot, redis):
    site = depot()
    site.run_to(0.5)
    receipt = site.ask("cap", 1, 2, {"limit_kw": 12}, payment_per_mwh=500, payment_per_hour=2)
    assert receipt == {"id": "cap", "accepted": True, "revision": 0, "cause": None}
    plan = RedisPlanStore(redis).get("feeder").plan
    assert plan.made_at == site.clock.now()
    assert plan.total_kw[2:6] == pytest.approx(6)

    hours = site.finish()
    assert 4 < hours[1] <= 6.01
    # The held-back energy comes after the event, under the feeder's own limit.
    assert 15 < hours[2] <= 24
    report = site.heard("grid-report")[-1]
    jsonschema.validate(report, json.loads((DOCS / "schemas" / "grid-report.json").read_text()))
    assert (report["baseline"], report["status"]) == ("plan", "provisional")
    assert report["baseline_kwh"] == pytest.approx(22, abs=0.01)
    assert report["asked_kwh"] == pytest.approx(16, abs=0.01)
    assert report["delivered_kwh"] == pytest.approx(22 - hours[1], abs=0.05)
    assert report["excess_kwh"] == 0
    assert hours[2] - 0.1 <= report["rebound_peak_kw"] <= 24
    assert report["payment"] == "10.00"
    [day] = site.ledger.totals("default")
    assert day.limit_payment == Decimal("-10.00")
    assert day.cost == day.day_ahead_cost + day.limit_payment
    assert site.metric("grid", "wattherd_grid_reports_total", outcome="kept") == 1


def test_a_shed_holds_one_node_below_its_baseline_and_leaves_the_other(depot):
    site = depot()
    site.run_to(1)
    site.ask("shed", 1, 2, {"shed_fraction": 0.5}, "north", payment_per_mwh=1000)
    hours = site.finish()
    report = site.events.report("feeder", "shed")
    assert report.asked_kwh == pytest.approx(5.5, abs=0.05)
    assert 5 < report.measured_kwh <= 5.53
    assert hours[1] == pytest.approx(11 + report.measured_kwh, abs=0.2)
    assert float(report.payment) == pytest.approx(5.5, abs=0.2)


def test_a_price_moves_charging_and_is_booked_as_a_fee(depot):
    site = depot()
    site.run_to(0.25)
    site.ask("dear", 1, 2, {"price_per_mwh": 900}, "north")
    site.ask("cheap", 0.25, 6, {"surcharge_per_mwh": -100}, "south")
    # It ranks first, so for this hour it is the south's price.
    site.ask("dearer", 1, 3, {"surcharge_per_mwh": 500}, "south", priority=1)
    hours = site.finish()
    assert hours[1:4] == pytest.approx([0, 11, 11], abs=0.35)
    fees = [site.events.report("feeder", id).fee for id in ("dear", "cheap", "dearer")]
    assert [float(fee) for fee in fees] == pytest.approx([0, -0.1 * hours[3], 0], abs=0.04)
    assert site.ledger.totals("default")[0].fees == sum(fees)


def test_a_revision_and_a_cancellation_count_from_when_they_arrive(depot):
    site = depot()
    site.run_to(0.5)
    site.ask("e", 1, 3, {"shed_fraction": 1}, revision=1, payment_per_mwh=1000)
    site.run_to(1.25)
    assert site.ask("e", 1, 3, {"shed_kw": 11}, revision=3, payment_per_mwh=1000)["accepted"]
    late = site.ask("e", 1, 3, {"shed_kw": 1}, revision=2)
    assert late["cause"] == "event 'e' is at revision 3; send a later one"
    site.start("grid")
    site.run_to(1.5)
    assert site.send({"id": "e", "node": "feeder", "cancelled": True})["revision"] == 4
    hours = site.finish()
    report = site.events.report("feeder", "e")
    # The second revision is judged by the first one's baseline, not by the plan that it caused.
    assert [line.allowed_kw for line in report.lines] == pytest.approx([0, 11], abs=0.1)
    assert float(report.payment) == pytest.approx(5.5 + 2.75, abs=0.1)
    assert hours[1] == pytest.approx(2.75 + 11, abs=0.5)


def test_of_overlapping_events_all_are_kept_and_no_energy_is_paid_twice(depot):
    site = depot()
    site.run_to(0.5)
    terms = {"payment_per_mwh": 1000}
    site.ask("wide", 1, 2, {"shed_kw": 8, "baseline_kw": 22}, **terms)
    site.ask("deep", 1, 2, {"shed_fraction": 1, "baseline_kw": 11}, "north", priority=1, **terms)
    hours = site.finish()
    wide, deep = (site.events.report("feeder", id) for id in ("wide", "deep"))
    assert hours[1] == pytest.approx(11, abs=0.1)
    assert (wide.excess_kwh, deep.excess_kwh, wide.baseline) == (0, 0, "stated")
    assert (deep.paid_kwh, wide.paid_kwh) == pytest.approx((11, 0), abs=0.1)


def test_a_cap_that_is_not_kept_is_fined(depot):
    site = depot("simulator", "ingest", "dispatcher", "grid", "ledger")
    site.run_to(0.25)
    site.stop("dispatcher")
    site.ask("cap", 0.25, 0.5, {"limit_kw": 6}, fine_per_mwh=1000, payment_per_hour=100)
    site.run_to(1)
    report = site.events.report("feeder", "cap")
    assert report.excess_kwh == pytest.approx(5.5, abs=0.05)
    assert report.payment == 0
    assert site.ledger.totals("default")[0].fines == report.fine == Decimal("5.50")
    assert site.metric("grid", "wattherd_grid_reports_total", outcome="exceeded") == 1


def test_fallbacks_fit_an_event_only_when_it_is_near_but_plans_see_it_at_once(depot, redis):
    site = depot(grid={"firm_hours": 2})
    site.run_to(0.25)
    site.ask("later", 4, 5, {"limit_kw": 6})
    assert [limit.id for limit in RedisLimitStore(redis).get("feeder", site.clock.now())] == [
        "later"
    ]
    site.run_to(1.5)
    assert site.heard("command")[-1]["fallback_kw"] > 4
    site.stop("grid")
    site.run_to(2.25)
    assert [command["fallback_kw"] for command in site.heard("command")[-2:]] == [0, 0]


def period(start=1, end=2, **asked):
    return {"start": to_iso(START + start * HOUR), "end": to_iso(START + end * HOUR), **asked}


def test_bad_events_are_refused_with_the_cause_and_change_nothing(depot, redis):
    site = depot("grid")
    good = {"id": "e", "node": "north", "periods": [period(limit_kw=5)]}
    assert site.send(good)["revision"] == site.send(good)["revision"] == 0
    limits = RedisLimitStore(redis).get("feeder", START)
    refusals = {
        "Invalid JSON": b"\xff{",
        "at most 1 MiB": b" " * (2**20 + 1),
        "did you mean 'periods'": {"id": "e", "node": "north", "period": []},
        "needs periods": good | {"periods": []},
        "no node 'west'": good | {"node": "west"},
        "is for node 'north'": good | {"node": "south"},
        "no slash": good | {"id": "a/b"},
        "exactly one of": good | {"periods": [period(limit_kw=5, shed_kw=1)]},
        "must be at least 0": good | {"periods": [period(limit_kw=-1)]},
        "periods overlap": good | {"periods": [period(limit_kw=5), period(1.5, 3, limit_kw=5)]},
        "at most 31 days": good | {"periods": [period(1, 800, limit_kw=5)]},
        "366 days ahead": good | {"periods": [period(9000, 9001, limit_kw=5)]},
        "over already": good | {"id": "old", "periods": [period(-2, -1, limit_kw=5)]},
        "is at revision 0": good | {"revision": 0, "periods": [period(limit_kw=4)]},
    }
    for cause, payload in refusals.items():
        assert cause in site.send(payload)["cause"]
    assert "not in this area" in site.send(good, area="elsewhere")["cause"]
    assert RedisLimitStore(redis).get("feeder", START) == limits
    assert len(RedisDeadLetterStore(redis).newest()) == len(refusals) + 1


def test_a_cancellation_that_overtakes_its_event_stands(depot, redis):
    site = depot("grid")
    assert site.send({"id": "e", "node": "north", "revision": 1, "cancelled": True})["accepted"]
    assert not site.ask("e", 1, 2, {"limit_kw": 0}, "north", revision=0)["accepted"]
    assert RedisLimitStore(redis).get("feeder", START) == []
    site.run(2 * HOUR, HOUR)
    assert site.heard("grid-report") == []


def test_the_examples_in_the_docs_are_accepted(depot):
    site = depot("grid")
    page = (DOCS / "guides/grid-operators.md").read_text()
    examples = [json.loads(part.partition("```")[0]) for part in page.split("```json\n")[1:]]
    assert len(examples) >= 3
    for example in examples:
        jsonschema.validate(example, json.loads((DOCS / "schemas" / "grid-event.json").read_text()))
        assert site.send(example)["accepted"]
