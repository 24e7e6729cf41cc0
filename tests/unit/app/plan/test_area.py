import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from wattherd.app.plan.area import ConnectedCar, PlanningInputs, plan_area
from wattherd.domain.grid import TemporaryLimit, build_areas
from wattherd.domain.needs import LiveSession, Need, Request
from wattherd.domain.series import Prices, Series
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.domain.time import HOUR, Slots, from_iso
from wattherd.planning import TimeLimitError

T0 = from_iso("2024-03-05T00:00:00Z")
PRICES = [50, 40, 10, 20, 60, 70]


def hourly(values, start=T0, kind=Series):
    return kind.on(Slots(start, HOUR, len(values)), values)


def car(name="a", kwh=10.0, until=6.0, *, quoted=False, live=None, start=T0, **request):
    session = LiveSession(name, name, 1, start, Request(**request), **(live or {}))
    return ConnectedCar(session, Need(kwh, start, start + until * HOUR, "driver", True), quoted)


def replan(cars, now=T0, *, planning=None, root=None, nodes=(), charger=None, inputs=None, **more):
    settings = Settings.model_validate(
        {
            "planning": {"step_minutes": 60, "margin_minutes": 0, **(planning or {})},
            "nodes": [{"id": "area", **(root or {})}, *nodes],
            "chargers": [
                {"id": name, "node": "area", "max_kw": 10, **(charger or {})} for name in "abc"
            ],
            **more.pop("settings", {}),
        }
    )
    area = build_areas(settings.nodes, settings.chargers)["area"]
    inputs = PlanningInputs(**{"prices": hourly(PRICES, kind=Prices), **(inputs or {})})
    return plan_area(settings, area, now, cars, inputs, **more)


def assert_kw(plan, expected, session="a"):
    assert plan.kw_of(session) == pytest.approx(expected, abs=1e-4)


def test_what_is_left_goes_to_the_cheapest_hours():
    plan = replan([car(kwh=20, live={"delivered_kwh": 5})])
    assert_kw(plan, [0, 0, 10, 5, 0, 0])
    assert (plan.engine, plan.reasons) == ("flow", ("",))
    assert plan.kw_at("a", T0 + 2.5 * HOUR) == 10
    assert plan.kw_at("a", T0 + 6 * HOUR) is None
    assert plan.kw_at("stranger", T0) is None


def test_an_empty_area_has_an_empty_plan():
    plan = replan([], previous=replan([car()]), planning={"objective": "opportunity"})
    assert plan.sessions == ()
    assert not plan.total_kw.any()


def test_a_full_car_is_neither_planned_nor_short():
    plan = replan([car(live={"full": True})])
    assert not plan.kw.any()
    assert not plan.shortfall_kwh.any()


def test_part_slots_give_the_power_to_hold_while_the_car_is_there():
    plan = replan([car(kwh=10, until=3.5)], T0 + 2.5 * HOUR, root={"limit_kw": 10})
    assert_kw(plan, [10, 10])
    assert plan.total_kw == pytest.approx([10, 5])


@pytest.mark.parametrize("step", [5, 15, 60])
def test_steps(step):
    plan = replan([car()], planning={"step_minutes": step})
    assert plan.slots.step_s == step * 60
    assert plan.kw_at("a", T0 + 2.9 * HOUR) == pytest.approx(10)


@pytest.mark.parametrize(
    ("kwh", "root", "expected"),
    [(10, {}, [0, 5, 5]), (28, {}, [10, 10, 8]), (30, {"limit_kw": 10}, [10, 10, 10])],
)
def test_the_margin_is_kept_as_far_as_the_stay_allows(kwh, root, expected):
    assert_kw(replan([car(kwh=kwh, until=3)], planning={"margin_minutes": 30}, root=root), expected)


def test_the_margin_never_costs_energy():
    cars = [car("a", 10, 2), car("b", 10, 2)]
    plan = replan(cars, planning={"margin_minutes": 60}, root={"limit_kw": 10})
    assert not plan.shortfall_kwh.any()


def test_overdue_and_charge_now_cars_charge_at_once_and_others_wait():
    cars = [car("a", 15, until=-1), car("b", 5, charge_now=True), car("c")]
    plan = replan(cars, planning={"horizon_hours": 6})
    assert_kw(plan, [10, 5, 0, 0, 0, 0], "a")
    assert_kw(plan, [5, 0, 0, 0, 0, 0], "b")
    assert_kw(plan, [0, 0, 10, 0, 0, 0], "c")


@pytest.mark.parametrize("engine", ["auto", "flow"])
def test_an_urgent_car_leaves_another_the_only_hour_that_it_has(engine):
    cars = [car("a", charge_now=True), car("b", until=1)]
    plan = replan(cars, root={"limit_kw": 10}, planning={"engine": engine})
    assert_kw(plan, [0, 10, 0, 0, 0, 0], "a")
    assert bool(plan.notes) == (engine == "flow")


def test_expected_cars_share_the_position_but_take_no_connected_cars_energy():
    coming = Sessions.of([T0 + 2 * HOUR], T0 + 3 * HOUR, 10, max_kw=10)
    bought = {"position_kw": hourly([0, 0, 10, 10, 0, 0]), "short_price": hourly([99] * 6)}
    plan = replan([car()], expected=coming, inputs=bought)
    assert_kw(plan, [0, 0, 0, 10, 0, 0])
    assert plan.expected_kw[2] == pytest.approx(10)
    tight = replan([car(kwh=30, until=3)], expected=coming, root={"limit_kw": 10})
    assert not tight.shortfall_kwh.any()
    assert tight.expected_kw.sum() == pytest.approx(0, abs=1e-6)


def test_quoted_cars_come_first_and_the_rest_share_with_what_they_have_had():
    cars = [car("a", 4, 1, quoted=True), car("b", 8, 1, live={"delivered_kwh": 2}), car("c", 8, 1)]
    plan = replan(cars, root={"limit_kw": 10})
    assert plan.shortfall_kwh == pytest.approx([0, 4, 4])
    assert plan.reasons == ("", "limit", "limit")


def test_a_deadline_beyond_the_horizon_is_no_shortfall():
    assert not replan([car(kwh=50)], planning={"horizon_hours": 2}).shortfall_kwh.any()


def test_temporary_limits_and_forecast_base_load_take_room():
    limit = TemporaryLimit(
        id="x", node="area", start=T0 + 2.5 * HOUR, end=T0 + 3 * HOUR, limit_kw=4
    )
    inputs = {"limits": [limit], "base_load_kw": {"area": hourly([0, 0, 0, 9])}}
    plan = replan([car()], root={"limit_kw": 12, "base_load_kw": 1}, inputs=inputs)
    assert_kw(plan, [0, 4, 3, 3, 0, 0])


def test_single_phase_chargers_on_one_phase_share_its_fuse():
    wiring = {"phases": 1, "wiring": ["L1"], "max_kw": 7}
    plan = replan([car("a", 4), car("b", 4)], root={"limit_a": 20}, charger=wiring)
    assert plan.total_kw == pytest.approx([0, 0, 4.6, 3.4, 0, 0])
    assert plan.engine == "flow"


FEE = [{"from_hour": 2, "to_hour": 4, "price_per_mwh": 100}]
EVENT = [{"start": T0, "end": T0 + 4 * HOUR}]
PEAK_HOURS = [{"from_hour": 2, "to_hour": 3}]


@pytest.mark.parametrize(
    ("planning", "expected"),
    [
        ({"objective": "arrival"}, [10, 0, 0, 0, 0, 0]),
        ({"engine": "lp"}, [0, 0, 10, 0, 0, 0]),
        ({"contracts": {"default": "cpl", "peak_hours": PEAK_HOURS}}, [0, 0, 5, 5, 0, 0]),
    ],
)
def test_settings_take_effect(planning, expected):
    assert_kw(replan([car()], planning=planning), expected)


def paying(**tariff):
    return {"portfolios": [{"tariffs": [tariff]}]}


@pytest.mark.parametrize(
    ("tariff", "planning", "expected"),
    [
        ({"grid_fees": FEE}, {}, [0, 10, 0, 0, 0, 0]),
        ({"kind": "single"}, {"objective": "total-peak"}, [10 / 6] * 6),
        ({"kind": "critical-peak", "events": EVENT}, {}, [0, 0, 0, 0, 10, 0]),
        ({"peak_per_kw_month": 10}, {"peak": {"expected_kw": 4}}, [0, 2, 4, 4, 0, 0]),
    ],
)
def test_the_tariff_takes_effect(tariff, planning, expected):
    assert_kw(replan([car()], planning=planning, settings=paying(**tariff)), expected)


def test_the_operators_limit_follows_from_base_load():
    root = {"base_load_kw": [16] * 12 + [20] * 12}
    plan = replan([car()], planning={"operator_limit": {}}, root=root)
    assert_kw(plan, [0, 0, 5, 5, 0, 0])


def test_the_portfolios_peak_charge_starts_afresh_with_the_month():
    start = from_iso("2024-03-31T22:00:00Z")
    inputs = {"prices": hourly([50, 40, 10, 10], start), "peak_so_far_kw": 6}
    portfolios = paying(peak_per_kw_month=10)
    plan = replan([car(until=4, start=start)], start, inputs=inputs, settings=portfolios)
    assert_kw(plan, [4, 6, 0, 0])


def test_solar_is_used_where_exporting_it_earns_less():
    root = {"solar_kw": [0] * 5 + [4] + [0] * 18}
    assert_kw(replan([car()], settings=paying(export_per_mwh=5), root=root), [0, 0, 6, 0, 0, 4])


def test_a_contract_says_when_it_lacks_the_state_of_charge():
    plan = replan([car(contract="msl"), car("b", contract="psc")])
    assert [note[:9] for note in plan.notes] == ["MSL needs", "PSC needs"]


@pytest.mark.filterwarnings("error")
def test_a_trip_far_beyond_the_battery_allows_full_power_under_psc():
    absurd = car(contract="psc", battery_kwh=5e-324, last_trip_kwh=50)
    plan = replan([absurd], planning={"contracts": {"peak_hours": PEAK_HOURS}})
    assert_kw(plan, [0, 0, 10, 0, 0, 0])


def test_discharge_takes_the_drivers_word_an_able_charger_and_the_setting():
    battery = {"battery_kwh": 40, "arrival_soc": 0.5, "reserve_soc": 0.4}
    able, lossless = {"max_discharge_kw": 10}, {"charge_efficiency": 1, "discharge_efficiency": 1}
    willing = [car(kwh=0, until=3, v2g=True, **battery)]
    assert_kw(replan(willing, charger=able, planning={"v2g": lossless}), [-4, 0, 4])
    assert not replan(willing).kw.any()
    assert not replan([car(kwh=0, until=3, **battery)], charger=able).kw.any()
    assert not replan(willing, charger=able, planning={"v2g": {"enabled": False}}).kw.any()


def test_a_strike_price_buys_more_than_the_need_while_it_is_cheap():
    eager = car(kwh=5, battery_kwh=100, arrival_soc=0.2, strike_price_per_mwh=30)
    assert_kw(replan([eager]), [0, 0, 10, 10, 0, 0])


def test_a_replan_keeps_its_choice_among_equal_prices():
    flat = {"prices": hourly([30] * 6)}
    before = replace(replan([car()], inputs=flat), kw=np.array([[0, 0, 0, 3, 7, 0.0]]))
    assert_kw(replan([car()], T0 + 1.2 * HOUR, inputs=flat, previous=before), [0, 0, 3, 7, 0])


def test_missing_prices_are_taken_from_the_day_before_and_noted():
    plan = replan([car()], inputs={"prices": hourly(PRICES, T0 - 24 * HOUR)})
    assert_kw(plan, [0, 0, 10, 0, 0, 0])
    assert "assumed" in plan.notes[0]


def test_the_time_limit_raises_a_typed_error():
    with pytest.raises(TimeLimitError):
        replan([car()], planning={"objective": "car-peak", "time_limit_s": 1e-9})


def test_importing_the_planner_loads_no_solver():
    heavy = "{'numba', 'pyomo', 'highspy', 'scipy'}"
    code = f"import sys, wattherd.app.plan.area; sys.exit(len({heavy} & sys.modules.keys()))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
