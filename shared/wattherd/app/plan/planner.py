"""The planning loop of one area, which the optimizer and the backtest both run."""

from collections.abc import Mapping, Sequence
from math import inf

import numpy as np

from wattherd.app.area.snapshot import AreaSnapshot
from wattherd.app.needs.connected import NeedTracker, may_wait_at
from wattherd.app.plan.area import ConnectedCar, SolvedArea, plan_area
from wattherd.control.plan_in_force import PlanBasis, PlanInForce
from wattherd.domain.arrays import Floats
from wattherd.domain.plans import AreaPlan
from wattherd.domain.settings import Settings
from wattherd.domain.time import MINUTE


class AreaPlanner:
    """Ask it for the `cars` of a snapshot, `plan` them, and come back at `due_at` or with news."""

    def __init__(self, settings: Settings, sites: Mapping[str, str] = {}) -> None:
        """`sites` is by charger: the site whose habits apply, where that is not its node."""
        self._settings, self._needs = settings, NeedTracker(settings, sites)
        self.previous: AreaPlan | None = None
        self.solved: SolvedArea | None = None
        self.due_at: Floats = np.empty(0)
        """When each car of the last plan needs a new one."""

    def cars(self, snapshot: AreaSnapshot, now: float) -> list[ConnectedCar]:
        last, position_kw = self.previous, snapshot.inputs.position_kw
        shortage = last.shortage(position_kw) if last and position_kw else None
        return self._needs.connected_cars(snapshot, now, shortage)

    def plan(self, snapshot: AreaSnapshot, now: float, cars: Sequence[ConnectedCar]) -> PlanInForce:
        """Raises `SolverError` if there is no plan; the last one then stays in force."""
        area, inputs, forecast = snapshot.area, snapshot.inputs, snapshot.forecast
        expected = forecast.expected_after(now) if forecast else None
        plan = plan_area(
            self._settings, area, now, cars, inputs, expected=expected, previous=self.previous
        )
        self.previous, self.solved = plan, SolvedArea(plan, cars, inputs)
        hurried_until = [may_wait_at(area, car, now) for car in cars]
        self.due_at = np.maximum(np.minimum(_runs_out_at(plan, cars), hurried_until), now + MINUTE)
        basis = {car.session.id: PlanBasis.of(car.session, car.need) for car in cars}
        return PlanInForce(plan, basis)


def _runs_out_at(plan: AreaPlan, cars: Sequence[ConnectedCar]) -> list[float]:
    """At each car's deadline, or once a guessed energy is in: a learned need comes in stages."""
    used = plan.kw > 0
    last = plan.slots.count - used[:, ::-1].argmax(axis=1)
    done = (plan.slots.start + last * plan.slots.step_s).tolist()
    return [
        min(
            car.need.deadline if car.need.deadline > plan.made_at else inf,
            plan.slots.end if car.need.energy_is_stated else done_at,
        )
        for car, done_at in zip(cars, done, strict=True)
    ]
