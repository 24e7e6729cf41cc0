import json
from types import SimpleNamespace

import numpy as np
import pytest

from wattherd.domain.grid import Charger, Node, build_areas
from wattherd.domain.grid_events import GridEvent
from wattherd.domain.positions import Bid
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import HOUR, from_iso, to_iso
from wattherd.messaging.payloads import PriceList
from wattherd.simulation.drill.ledger_check import LedgerCheck, count_resendings
from wattherd.simulation.drill.observer import PATIENCE_S
from wattherd.simulation.meters import SimulatedMeters
from wattherd_simulator.bays import SimulatedBay, stay_of
from wattherd_simulator.exchange import Exchange
from wattherd_simulator.ocpp.charge_point import ChargePoint
from wattherd_simulator.ocpp.models import Model
from wattherd_simulator.world import World

EVENING = from_iso("2026-01-15T20:00:00Z")


@pytest.mark.timeout(900)
def test_the_short_drill_keeps_every_limit_and_every_kwh(cli):
    result = cli("drill", "--faults", 8, "--seed", 982, "--clock-change", "autumn", "--json")
    found = json.loads(result.stdout)
    assert found["faults"] == 8
    assert found["by_fault"].keys() >= {"kill redis", "kill gateway", "cut-off", "stall the solver"}
    assert found["sessions"] >= 10
    assert found["first_breaches"] == []
    assert found["sessions_lost"] == found["sessions_doubled"] == found["bids_misnumbered"] == 0
    assert found["energy_error"] <= 0.001
    # How soon control is back depends on the machine's load; the full drill holds it to 10 s.
    assert found["slowest_recovery_s"] < PATIENCE_S
    assert found["recovery_without_database_s"] < PATIENCE_S


def test_the_judge_sees_lost_doubled_and_misbooked_sessions():
    metered = {"a:1": 5.0, "a:2": 3.0, "b:1": 2.0}
    assert LedgerCheck.compare(
        metered, {"a:71": 3.0, "a:70": 5.0, "b:1": 2.0, "probe:1": 0.0}
    ).agree
    assert LedgerCheck.compare(metered, {"a:1": 5.0, "b:1": 2.0}).sessions_lost == 1
    assert LedgerCheck.compare(metered, metered | {"b:2": 2.0}).sessions_doubled == 1
    assert LedgerCheck.compare(metered, {"a:1": 5.1, "a:2": 2.9, "b:1": 2.0}).energy_error > 0.01


def test_the_judge_wants_a_new_revision_for_a_new_order_and_for_nothing_else():
    first = Bid.model_construct(id="b", portfolio="p", day=1, unit="MW", curves=("a",))

    def after(**changes):
        return count_resendings([first, first.model_copy(update=changes)])

    assert after() == after(fallback="missed-gate") == (1, 0)
    assert after(curves=("b",), revision=2) == (0, 0)
    assert after(revision=2) == after(id="c") == (1, 1)
    assert after(curves=("b",)) == (0, 1)


def test_the_judge_holds_chargers_to_a_cap_for_as_long_as_it_lasts():
    charger = Charger(id="box", node="site")
    areas = build_areas([Node(id="site", limit_kw=20)], [charger])
    deaf = SimpleNamespace(plugged_in=lambda *_: None, limit=lambda _, t: (np.full(len(t), 9.0), 3))
    world = World(list(areas.values()), {"box": [SimulatedBay(charger, 1)]}, {"box": deaf}, 15.0)
    world.expect(Sessions.of([EVENING], EVENING + 9 * HOUR, 80, station=["box"]))
    cap = {"start": EVENING + HOUR, "end": EVENING + 2 * HOUR, "limit_kw": 5}
    world.judge_caps(GridEvent(id="cap", node="site", periods=[cap]))
    for now in (EVENING, EVENING + 3 * HOUR):
        world.advance(now)
    meters = SimulatedMeters.of(world.monitors, {}, [monitor for monitor, _ in world.capped])
    assert (meters.breaches, meters.exceeded_kwh) == (1, pytest.approx(4))


def test_the_drills_prices_come_by_the_hour_and_again_for_a_forecaster_that_missed_them():
    exchange = Exchange(Portfolio(), None, seed=0, repeat_s=600, by_the_hour=True)

    def known_hours(after_s):
        lists = (
            PriceList.model_validate_json(m.payload) for m in exchange.publish(EVENING + after_s)
        )
        return [(each.to_prices().end[-1] - EVENING) / HOUR for each in lists]

    assert [known_hours(after_s) for after_s in (0, 1, 600, 2700)] == [[1], [], [1], [2]]


def test_a_backdated_profile_does_not_change_what_was_drawn_before_it_came():
    bay = SimulatedBay(charger := Charger(id="box", node="site"), 1)
    bay.stay = stay_of(Sessions.of([EVENING], EVENING + HOUR, 9), 0, charger)
    point = ChargePoint([bay], "ocpp2.0.1", Model("W"), lambda *_: None)
    point.plugged_in(bay, EVENING)
    for at, watts in ((EVENING, 9000), (EVENING + 60, 4500), (EVENING + 120, 6000)):
        schedule = {"startSchedule": to_iso(at - 60), "chargingRateUnit": "W"}
        schedule["chargingSchedulePeriod"] = [{"startPeriod": 0, "limit": watts}]
        profile = {"id": 1, "stackLevel": 0, "chargingProfilePurpose": "TxDefaultProfile"}
        call = {"evseId": 1, "chargingProfile": profile | {"chargingSchedule": schedule}}
        assert point.answer("SetChargingProfile", call, at) == {"status": "Accepted"}
    kw, _ = point.limit(bay, EVENING + np.arange(0, 180, 30.0))
    assert kw == pytest.approx([9, 9, 4.5, 4.5, 6, 6])
