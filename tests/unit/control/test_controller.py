from dataclasses import replace

import numpy as np
import pytest

from tests.support.obedient_chargers import FAST, Site, area_of, breaches, garage
from wattherd.control.connector_state import Sent
from wattherd.control.controller import Controller
from wattherd.control.fallbacks import check_fallbacks, derive_fallbacks
from wattherd.control.limits import Limits, MeteredBase
from wattherd.control.observations import Sample
from wattherd.control.requested_power import PlannedPower
from wattherd.domain.errors import InputError
from wattherd.domain.grid import Charger, Node, TemporaryLimit

ONE_PHASE = {"phases": 1, "max_kw": 7.36}


def busy(area, seconds=120, hours_apart=1, **car):
    site = Site(area)
    site.run(40)
    for number, id in enumerate(site.boxes):
        site.plug_in(id, hours=8 + hours_apart * number, **car)
    site.run(seconds)
    return site


def test_with_no_plan_and_no_limit_a_car_charges_at_once():
    site = Site(garage(1))
    site.plug_in("c0:1")
    site.run(10)
    assert site.power_kw() == {"c0:1": 11.04}
    assert site.decision.setpoints["c0:1"].reason == "no-plan"


def test_a_car_follows_its_plan_and_catches_up():
    site = busy(garage(1), planned=PlannedPower(5.0, 0.0, 20.0))
    assert site.power_kw()["c0:1"] == 5.0
    site.cars["s1"] = replace(site.cars["s1"], planned=PlannedPower(5.0, 0.5, 20.0))
    site.run(20)
    assert site.power_kw()["c0:1"] == 7.0


def test_planned_power_under_the_minimum_goes_to_a_running_car():
    site = Site(garage(2))
    site.plug_in("c0:1", planned=PlannedPower(8.0, 0.0, 20.0))
    site.plug_in("c1:1", planned=PlannedPower(1.5, 0.0, 20.0))
    site.run(20)
    assert site.power_kw() == {"c0:1": 9.5, "c1:1": 0.0}


def test_a_steady_site_is_sent_only_renewals():
    site = busy(garage(4, limit_kw=20))
    before = site.commands_sent
    site.run(100)
    assert site.commands_sent - before <= 2 * 4


def test_a_car_stops_at_the_energy_that_its_driver_asked_for():
    site = busy(garage(1), seconds=900, energy_kwh=1.0)
    assert site.boxes["c0:1"].delivered_kwh == pytest.approx(1.0, abs=0.03)
    assert site.decision.setpoints["c0:1"].reason == "done"


def test_the_whole_limit_is_used_without_a_gap_across_renewals():
    site = busy(garage(5, limit_kw=30))
    for _ in range(70):
        site.run(10)
        assert 29.9 <= sum(site.power_kw().values()) <= 30
    assert sum(box.delivered_kwh for box in site.boxes.values()) > 0.9 * 30 * 820 / 3600


def test_phases_are_limited_one_by_one():
    wired = [Charger(id=p, node="site", wiring=(p,), **ONE_PHASE) for p in ("L1", "L2", "L3")]
    site = busy(area_of([Node(id="site", limit_a=16)], wired))
    assert list(site.power_kw().values()) == [3.68] * 3


def test_unknown_wiring_counts_on_every_phase():
    site = busy(garage(2, limit_a=16, **ONE_PHASE))
    assert sum(site.power_kw().values()) == pytest.approx(3.68, abs=0.011)


def test_under_scarcity_pauses_rotate_and_nobody_runs_under_the_minimum():
    site, seen, switches = busy(garage(4, limit_kw=9), hours_apart=0), set(), 0
    for _ in range(120):
        before = {id for id, kw in site.power_kw().items() if kw}
        site.run(10)
        charging = {id for id, kw in site.power_kw().items() if kw}
        assert all(kw == 0 or kw >= 4.14 for kw in site.power_kw().values())
        seen, switches = seen | charging, switches + len(charging - before)
    assert len(seen) == 4
    assert switches <= 8


def test_charge_now_goes_before_the_plan():
    site = busy(garage(2, limit_kw=12), planned=PlannedPower(6.0, 0.0, 20.0))
    site.plug_in("c1:1", charge_now=True)
    site.run(60)
    assert site.power_kw() == {"c0:1": 0.0, "c1:1": 11.04}


def test_a_cut_limit_is_met_at_once_and_by_the_fallbacks():
    site = busy(garage(4, limit_kw=50))
    cut = TemporaryLimit(id="x", node="site", start=site.now, end=site.now + 7200, limit_kw=10)
    site.controller.limits = Limits(site.area, [cut])
    site.run(10)
    times = site.now + np.arange(3600.0)
    allowed = sum(box.allowed_kw(times) for box in site.boxes.values())
    assert 8 < allowed[0] <= allowed.max() <= 10 + 1e-6


def test_a_reaction_commands_the_newcomer_and_who_gives_way_as_a_round_would():
    reacting, whole = (
        busy(garage(6, limit_kw=40), planned=PlannedPower(6.0, 0, 20)) for _ in range(2)
    )
    for site in (reacting, whole):
        site.plug_in("c0:1", charge_now=True)
        site.store_proof("c0:1", site.proof("c0:1"))
    commands, of_round = reacting.decide(["c0:1"]), whole.decide()
    assert "c0:1" in commands
    assert 1 < len(commands) < 6
    assert commands == {id: of_round[id] for id in commands}
    assert reacting.decision.setpoints == whole.decision.setpoints


def test_a_reaction_alone_meets_a_cut():
    site = busy(garage(4, limit_kw=50))
    cut = TemporaryLimit(id="x", node="site", start=site.now, end=site.now + 7200, limit_kw=20)
    site.controller.limits = Limits(site.area, [cut])
    for id, command in site.decide([]).items():
        site.boxes[id].take(command, site.now)
    assert 19 < sum(site.power_kw().values()) <= 20


def test_a_reaction_knows_that_a_car_has_turned_out_to_use_one_phase():
    site = busy(garage(1, limit_kw=50))
    site.controller.hear_sample("c0:1", Sample(site.now - 60, 3.68, (16.0, 0.0, 0.0)))
    assert site.decide([]) == {}, "many cars start on one phase"
    site.controller.hear_sample("c0:1", Sample(site.now, 3.68, (16.0, 0.0, 0.0)))
    [command] = site.decide([]).values()
    assert (command.phases, command.schedule[0][1]) == (1, 3.68)


@pytest.mark.parametrize(
    ("change", "frees_headroom"),
    [
        ({"schedule": ((50, 7.0), (80, 11.0))}, False),
        ({"fallback_kw": 5.0, "expires_at": 900}, False),
        ({"schedule": ((50, 11.0), (200, 6.0))}, True),
        ({"expires_at": 200}, True),
        ({"fallback_kw": 0.0}, True),
        ({"phases": 1}, True),
        ({"session": "next"}, True),
    ],
)
def test_only_a_command_that_allows_less_at_some_time_frees_room(change, frees_headroom):
    earlier = Sent(1, 1, 0.0, "s", ((0, 11.0), (40, 7.0)), 300, 4.14, 150)
    assert replace(earlier, seq=2, sent_at=50, **change).only_raises(earlier) != frees_headroom


def test_a_silent_charger_keeps_only_its_fallback_from_the_others():
    site = busy(garage(2, limit_kw=15))
    site.run(600, silent=["c0:1"])
    assert site.decision.setpoints["c0:1"].reason == "out-of-reach"
    assert sum(site.power_kw().values()) == pytest.approx(15, abs=0.02)


def test_a_charger_never_heard_counts_at_its_rating():
    site = Site(garage(2, limit_kw=16))
    site.plug_in("c1:1")
    site.run(200, silent=["c0:1"])
    assert site.power_kw()["c1:1"] == pytest.approx(16 - 11.04)


def test_an_overdraw_is_shed_elsewhere():
    site = busy(garage(2, limit_kw=16), seconds=200, planned=PlannedPower(6.0, 0.0, 20.0))
    site.controller.hear_sample("c0:1", Sample(site.now, 11.0))
    site.run(10)
    assert site.power_kw()["c1:1"] == pytest.approx(5.0)


def test_a_one_phase_car_frees_the_phases_that_it_does_not_use():
    chargers = [
        Charger(id="three", node="site", wiring=("L1", "L2", "L3")),
        Charger(id="one", node="site", wiring=("L2",), phases=1, max_kw=3.68),
    ]
    site = busy(area_of([Node(id="site", limit_a=16)], chargers))
    assert site.power_kw()["one:1"] < 2.5
    for ago_s in (60, 0):
        site.controller.hear_sample("three:1", Sample(site.now - ago_s, 1.38, (6.0, 0.0, 0.0)))
    site.run(60)
    assert site.boxes["three:1"].command.phases == 1
    assert site.power_kw() == {"three:1": 3.68, "one:1": 3.68}


def test_an_unused_allowance_goes_to_another_car():
    site = Site(garage(2, limit_kw=16))
    site.run(40)
    site.plug_in("c0:1", hours=1)
    site.plug_in("c1:1", hours=20)
    site.run(80)
    assert site.power_kw()["c0:1"] == 11.04
    for _ in range(5):
        site.controller.hear_sample("c0:1", Sample(site.now, 4.5))
        site.run(30)
    assert site.power_kw()["c1:1"] > 10


def test_discharge_keeps_the_export_limit_and_ends_by_itself():
    chargers = [Charger(id=f"c{n}", node="site", max_discharge_kw=11) for n in range(2)]
    area = area_of([Node(id="site", export_limit_kw=12)], chargers)
    site = busy(area, planned=PlannedPower(-11.0, 0.0, 5.0))
    assert sum(site.power_kw().values()) == pytest.approx(-12, abs=0.02)
    later = np.array([site.now + FAST.start_wait_s])
    assert all(box.allowed_kw(later) >= 0 for box in site.boxes.values())


def test_lent_room_is_used_and_lapses_with_the_meter():
    node = Node(id="site", limit_kw=30, base_load_kw=20, lends=True)
    site = busy(area_of([node], [Charger(id=f"c{n}", node="site") for n in range(2)]))
    assert sum(site.power_kw().values()) == pytest.approx(10, abs=0.02)
    for _ in range(6):
        site.metered = {"site": MeteredBase(5.0, (7.0, 7.0, 7.0), site.now + 140)}
        site.run(10)
    assert sum(site.power_kw().values()) == pytest.approx(22.08)
    after = site.now + np.arange(140.0, 900)
    assert not breaches(site.area, {id: box.allowed_kw(after) for id, box in site.boxes.items()})


def test_a_moved_charger_counts_at_its_old_place_until_its_commands_expire():
    nodes = [Node(id="site"), *(Node(id=id, parent="site", limit_kw=12) for id in ("a", "b"))]
    before = [Charger(id="mover", node="a"), Charger(id="stayer", node="a")]
    site = Site(area_of(nodes, before))
    site.run(40)
    site.plug_in("mover:1")
    site.run(100)
    moved = area_of(nodes, [Charger(id="mover", node="b"), before[1]])
    site.controller = Controller(Limits(moved), FAST, site.controller.states, site.now)
    site.plug_in("stayer:1")
    site.run(30)
    assert site.power_kw()["stayer:1"] < 7
    site.run(FAST.command_lifetime_s + 30)
    assert site.power_kw()["stayer:1"] == 11.04


def test_fallbacks_fit_beside_the_worst_base_load_and_go_to_the_neediest():
    node = Node(id="site", limit_kw=20, base_load_kw=(2.0,) * 23 + (11.0,))
    limits = Limits(area_of([node], [Charger(id=f"c{n}", node="site") for n in range(4)]))
    fallbacks = derive_fallbacks(limits, ["c3:1", "c2:1"])
    assert {id for id, kw in fallbacks.items() if kw} == {"c2:1", "c3:1"}
    assert 8.9 < sum(fallbacks.values()) <= 9


def test_configured_fallbacks_that_do_not_fit_are_refused_by_node():
    with pytest.raises(InputError, match=r"node 'site' add up to 18\.0 A"):
        check_fallbacks(Limits(garage(3, limit_a=16, fallback_kw=4.14)))


TIGHT = PlannedPower(0.0, 0.0, 20.0, scarce=True)


def test_under_a_tight_plan_a_car_is_probed_once_a_slow_one_would_have_to_start():
    site = busy(garage(2, limit_a=10), planned=replace(TIGHT, kw=6.9))
    site.run(400)
    site.plug_in("c1:1", hours=30, planned=TIGHT)
    site.run(40)
    assert site.power_kw()["c1:1"] == 0
    site.plug_in("c1:1", hours=18, planned=TIGHT)
    site.boxes["c1:1"].car_phases = 1
    site.run(40)
    assert (site.decision.setpoints["c1:1"].reason, site.power_kw()["c1:1"]) == ("probe", 4.14)
    site.run(70, metering=True)
    assert site.decision.setpoints["c1:1"].reason != "probe"
    assert site.controller.states["c1:1"].car_phases == 1


def test_with_room_to_spare_a_new_car_waits_for_its_plan():
    site = busy(garage(1, limit_a=16), planned=replace(TIGHT, scarce=False))
    assert site.boxes["c0:1"].delivered_kwh == 0


def test_room_under_the_minimum_is_used_by_slowing_another_car():
    site = busy(garage(2, limit_a=20, phases=1, max_kw=3.68, wiring=["L1"]), planned=TIGHT)
    assert sorted(site.power_kw().values()) == pytest.approx([1.38, 3.22])


def test_a_car_planned_near_its_own_limit_comes_to_rest():
    site = Site(garage(2, **ONE_PHASE))
    site.plug_in("c0:1")
    site.boxes["c0:1"].car_a = 16
    site.run(90, metering=True)
    assert site.controller.states["c0:1"].car_kw == 3.7
    site.plug_in("c1:1", planned=PlannedPower(0.35, 0.0, 20.0))
    site.cars["s1"] = replace(site.cars["s1"], planned=PlannedPower(3.3, 0.0, 20.0))
    site.run(30)
    before = site.commands_sent
    site.run(60)
    assert site.commands_sent == before


def test_a_car_that_takes_up_more_phases_counts_on_them_at_once():
    site = busy(garage(1, limit_a=16))
    for ago_s, amps in ((90, (16, 0, 0)), (30, (16, 0, 0)), (0, (16, 16, 16))):
        site.controller.hear_sample("c0:1", Sample(site.now - ago_s, sum(amps) * 0.23, amps))
        assert site.controller.states["c0:1"].car_phases == (1 if ago_s == 30 else None)


@pytest.mark.parametrize(("limit_a", "afterwards_kw"), [(10, 0), (20, 11.04)])
def test_a_charger_that_goes_on_ignoring_its_limit_gets_all_or_nothing(limit_a, afterwards_kw):
    site = busy(garage(1, limit_a=limit_a), planned=PlannedPower(6.9, 0.0, 20.0))
    for _ in range(3):
        assert site.power_kw()["c0:1"] == 6.9, "repeats of its limit get their chance"
        site.controller.hear_sample("c0:1", Sample(site.now, 11.04, (16, 16, 16)))
        site.run(30)
    for _ in range(20):
        site.run(30, metering=True)
        assert site.power_kw()["c0:1"] == afterwards_kw
        site.restart()


def test_high_mains_voltage_is_not_taken_for_an_ignored_limit():
    site = busy(garage(1, limit_a=10))
    for _ in range(4):
        site.controller.hear_sample("c0:1", Sample(site.now, 7.59, (10, 10, 10)))
        site.run(30)
    assert site.power_kw()["c0:1"] == 6.9


def test_a_car_takes_what_its_plan_gives_beyond_its_need():
    site = busy(garage(1), energy_kwh=0.0, planned=PlannedPower(7.0, 0.0, 12.0))
    assert site.power_kw()["c0:1"] == 7.0
    site.cars["s1"] = replace(site.cars["s1"], planned=PlannedPower(7.0, 0.0, 0.0))
    site.run(20)
    assert site.decision.setpoints["c0:1"].reason == "done"


def removed(site, id, how):
    chargers = site.area.chargers | {id: site.area.chargers[id].model_copy(update={"removal": how})}
    site.limits = Limits(replace(site.area, chargers=chargers))
    site.restart()


def test_a_shut_charger_counts_until_it_has_confirmed_0():
    site = busy(garage(2, limit_a=16), hours_apart=-1)
    removed(site, "c0", "shut")
    site.run(600, silent=["c0:1"])
    assert site.power_kw() == {"c0:1": 5.52, "c1:1": 5.52}
    site.run(120)
    assert site.power_kw() == {"c0:1": 0, "c1:1": 11.04}
    assert site.boxes["c0:1"].command.fallback_kw == 0


@pytest.mark.parametrize(("limit_a", "left_kw"), [(24, 5.52), (10, 0)])
def test_a_charger_is_handed_back_only_once_the_others_have_made_room(limit_a, left_kw):
    site = busy(garage(2, limit_a=limit_a), hours_apart=-1)
    removed(site, "c0", "handed-back")
    for _ in range(12):
        site.run(10)
        if not site.boxes["c0:1"].command.start_wait_s:
            assert site.boxes["c1:1"].allowed_kw(site.now + np.arange(900.0)).max() <= left_kw
    assert site.power_kw() == {"c0:1": 11.04, "c1:1": left_kw}


def test_a_car_whose_plan_is_about_to_come_is_neither_started_nor_stopped():
    site = busy(garage(2), planned=PlannedPower(6.0, 0.0, 20.0))
    site.plug_in("c1:1")
    for name in ("s1", "s3"):
        site.cars[name] = replace(site.cars[name], planned=None, awaits_plan=True)
    site.run(10)
    assert site.power_kw() == {"c0:1": 6.0, "c1:1": 0.0}


def test_a_new_plan_does_not_stop_a_car_that_has_only_just_started():
    site = busy(garage(1), seconds=10, planned=PlannedPower(11.0, 0.0, 20.0))
    site.cars["s1"] = replace(site.cars["s1"], planned=PlannedPower(0.0, 0.0, 20.0))
    site.run(60)
    assert site.power_kw()["c0:1"] == 4.14
    site.run(40)
    assert site.power_kw()["c0:1"] == 0


def test_a_car_that_is_given_room_keeps_it_while_the_handover_lasts():
    site = busy(garage(2, limit_a=6), hours_apart=0, planned=PlannedPower(0.0, 0.0, 20.0))
    for name in ("s2", "s1"):
        site.cars[name] = replace(site.cars[name], planned=PlannedPower(4.14, 0.0, 20.0))
        for id, command in site.decide().items():
            site.boxes[id].take(command, site.now)
            site.store_ack(id, command)
    site.run(10)
    assert site.power_kw() == {"c0:1": 0, "c1:1": 4.14}


def test_twelve_cars_that_plug_in_together_stop_one_charging_car_at_most():
    site, running = Site(garage(16, limit_a=24)), ["c0:1", "c1:1", "c2:1", "c3:1"]
    for id in running:
        site.plug_in(id, planned=replace(TIGHT, kw=4.14))
    site.run(400)
    for id in site.boxes.keys() - running:
        site.plug_in(id, planned=TIGHT)
    for _ in range(9):
        site.run(10)
        assert sum(site.power_kw()[id] > 0 for id in running) >= 3
    assert "probe" in [setpoint.reason for setpoint in site.decision.setpoints.values()]


def test_a_run_of_small_raises_does_not_hide_that_a_car_takes_less():
    site = busy(garage(1, max_kw=22.08), planned=PlannedPower(18.0, 0.0, 20.0))
    site.boxes["c0:1"].car_a = 16
    site.cars["s1"] = replace(site.cars["s1"], planned=PlannedPower(19.0, 0.0, 20.0))
    site.run(20, metering=True)
    assert site.controller.states["c0:1"].car_kw == 11.0
