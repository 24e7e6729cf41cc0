"""The general model in Pyomo: the reference that the other methods are held equal to.

Energies are in kWh and prices per MWh, so costs are in thousandths of the currency.
"""

from collections import defaultdict
from operator import mul
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.contrib.appsi.base import TerminationCondition
from pyomo.contrib.appsi.solvers import Highs

from wattherd.domain.arrays import Bools, Floats, Ints
from wattherd.planning.errors import SolverError, TimeLimitError
from wattherd.planning.layout import Layout
from wattherd.planning.stages import MIP_GAP, NO_SHADOW_PRICE, Aim, seconds_left, slack

_NO_PLAN = (TerminationCondition.infeasible, TerminationCondition.infeasibleOrUnbounded)


class PyomoProgramme:
    def __init__(self, layout: Layout, deadline: float) -> None:
        self._layout, self._deadline = layout, deadline
        self._model = model = pyo.ConcreteModel()
        model.variables, model.rules = pyo.VarList(), pyo.ConstraintList()
        model.aim = pyo.Objective(expr=0.0)
        gives = layout.discharge_cap
        self._charge = [self._variable(0, most) for most in layout.cap.tolist()]
        self._discharge = (
            {}
            if gives is None
            else {
                cell: self._variable(0, float(gives[cell]))
                for cell in np.flatnonzero(gives).tolist()
            }
        )
        self._shortfall = [self._variable(0, 0) for _ in range(layout.count)]
        self._surplus = [self._variable(0, most) for most in layout.spare.tolist()]
        self._below: dict[tuple[int, int], list[int]] = defaultdict(list)
        parent = layout.problem.grid.parent.tolist()
        nodes = layout.cars.node[layout.car].tolist()
        for cell, (node, slot) in enumerate(zip(nodes, layout.slot.tolist(), strict=True)):
            while node >= 0:
                self._below[node, slot].append(cell)
                node = parent[node]
        self._add_batteries()
        self._add_limits()
        self._aims: dict[Aim, Any] = {}
        self._optimum = np.nan
        self._has_binaries = False
        self._pinned = ComponentSet()
        self._solver = Highs()
        self._solver.config.load_solution = False
        self._solver.config.mip_gap = MIP_GAP

    def _variable(self, lower: float | None = 0, upper: float | None = None) -> Any:
        variable = self._model.variables.add()
        variable.bounds = (lower, upper)
        return variable

    def _require(self, rule: Any) -> Any:
        return self._model.rules.add(rule)

    def _gain(self, cell: int) -> Any:
        if cell not in self._discharge:
            return self._charge[cell]
        drain = float(self._layout.drain[self._layout.car[cell]])
        return self._charge[cell] - drain * self._discharge[cell]

    def _load(self, node: int, slot: int) -> Any:
        cells = self._below.get((node, slot), [])
        return pyo.quicksum(self._charge[cell] - self._discharge.get(cell, 0) for cell in cells)

    def _add_batteries(self) -> None:
        layout = self._layout
        for car, before in enumerate(layout.follows.tolist()):
            cells = range(layout.offsets[car], layout.offsets[car + 1])
            level = self._surplus[before] if before >= 0 else 0
            if before >= 0 or any(cell in self._discharge for cell in cells):
                for cell in cells:
                    after = self._variable(float(layout.floor[car]), float(layout.level_cap[cell]))
                    self._require(after == level + self._gain(cell))
                    level = after
            else:
                level = pyo.quicksum(self._charge[cell] for cell in cells)
            self._require(level + self._shortfall[car] - self._surplus[car] == layout.need[car])

    def _add_limits(self) -> None:
        layout, amps = self._layout, self._layout.cars.amps_per_kw
        one = [1.0] * layout.cells
        limits: list[tuple[Any, list[float], Floats]] = [
            (self._charge, one, layout.headroom("room_kw")),
            (self._discharge, one, layout.headroom("discharge_room_kw")),
        ]
        for phase in [] if amps is None else amps.T:
            for energy in (self._charge, self._discharge):
                limits.append((energy, phase[layout.car].tolist(), layout.headroom("room_a")))
        export_headroom = layout.headroom("export_room_kw")
        for place, cells in self._below.items():
            giving = [cell for cell in cells if cell in self._discharge]
            for energy, weight, headroom in limits:
                among = cells if energy is self._charge else giving
                if np.isfinite(headroom[place]) and any(weight[cell] for cell in among):
                    drawn = pyo.quicksum(weight[cell] * energy[cell] for cell in among)
                    self._require(drawn <= float(headroom[place]))
            if giving and np.isfinite(export_headroom[place]):
                self._require(-self._load(*place) <= float(export_headroom[place]))

    def _cost(self) -> Any:
        layout, hours = self._layout, self._layout.problem.hours.tolist()
        terms = [
            price * kwh
            for price, kwh in zip(layout.charge_price.tolist(), self._charge, strict=True)
        ]
        terms += [
            float(layout.discharge_price[cell]) * kwh for cell, kwh in self._discharge.items()
        ]
        terms += [
            -worth * kwh for worth, kwh in zip(layout.strike.tolist(), self._surplus, strict=True)
        ]
        for kink in layout.kinks:
            for slot, level in enumerate(kink.kwh.tolist()):
                over, under = self._variable(), self._variable()
                self._require(over - under == self._load(kink.source.node, slot) - level)
                terms += [float(kink.above[slot]) * over, float(kink.below[slot]) * under]
        for charge in layout.problem.peak_charges:
            peak_kw = self._variable(charge.so_far_kw)
            slots, other_kw = layout.billed(charge)
            for slot, kw in zip(slots.tolist(), other_kw.tolist(), strict=True):
                self._require(peak_kw >= self._load(charge.node, slot) / hours[slot] + kw)
            terms.append(1000 * charge.per_kw * (peak_kw - charge.so_far_kw))
        return pyo.quicksum(terms)

    def _state(self, aim: Aim) -> Any:
        layout, hours = self._layout, self._layout.problem.hours.tolist()
        if aim == "cost":
            return self._cost()
        if aim in ("haste", "comfort"):
            counts = layout.urgent[layout.car] | (aim == "comfort")
            cells = np.flatnonzero(counts).tolist()
            return pyo.quicksum(float(layout.wait[cell]) * self._gain(cell) for cell in cells)
        if aim == "tidy":
            moved = (kwh + self._discharge.get(cell, 0) for cell, kwh in enumerate(self._charge))
            return pyo.quicksum(map(mul, layout.lateness.tolist(), moved))
        if aim == "car-peak":
            peaks = [self._variable() for _ in range(layout.count)]
            for kwh, car, slot in zip(
                self._charge, layout.car.tolist(), layout.slot.tolist(), strict=True
            ):
                self._require(peaks[car] >= kwh / hours[slot])
            return pyo.quicksum(peaks)
        if aim == "total-peak":
            areas = np.flatnonzero(layout.problem.grid.parent < 0).tolist()
            peaks = [self._variable(None) for _ in areas]
            for area, peak_kw in zip(areas, peaks, strict=True):
                for slot, kw in enumerate(layout.problem.other_kw[area].tolist()):
                    self._require(peak_kw >= self._load(area, slot) / hours[slot] + kw)
            return pyo.quicksum(peaks)
        return self._dropped()

    def _dropped(self) -> Any:
        """How much of the previous plan is given up."""
        previous, dropped = self._layout.previous, []
        for cell, kwh in enumerate([] if previous is None else previous.tolist()):
            if kwh:
                dropped.append(self._variable())
                kept = self._charge[cell] if kwh > 0 else self._discharge.get(cell, 0)
                self._require(dropped[-1] + kept >= abs(kwh))
        return pyo.quicksum(dropped)

    def _solve(self, objective: Any) -> bool:
        self._model.aim.expr = objective
        self._solver.config.time_limit = min(seconds_left(self._deadline), 1e9)
        result = self._solver.solve(self._model)
        if result.termination_condition in _NO_PLAN:
            return False
        if result.termination_condition == TerminationCondition.maxTimeLimit:
            raise TimeLimitError
        if result.termination_condition != TerminationCondition.optimal:
            raise SolverError(f"HiGHS stopped with: {result.termination_condition.name}")
        self._solver.load_vars()
        self._optimum = float(pyo.value(objective))
        return True

    def _share_out(self, objective: Any) -> None:
        if not self._solve(objective):
            raise SolverError("the solver could not share out a lack of energy")

    def _hold(self, objective: Any) -> None:
        """Stay at the last optimum: by complementary slackness, where there are shadow prices."""
        if pyo.is_constant(objective):
            return
        if self._has_binaries:
            self._require(objective <= self._optimum + slack(self._optimum))
            return
        for variable, price in self._solver.get_reduced_costs().items():
            if abs(price) > NO_SHADOW_PRICE:
                variable.bounds = (variable.value, variable.value)
                self._pinned.add(variable)
        for rule, price in self._solver.get_duals().items():
            if abs(price) > NO_SHADOW_PRICE and not rule.equality:
                rule.set_value(rule.body == (rule.lb if rule.ub is None else rule.ub))

    def cap_shortfall(self, most_kwh: Floats) -> None:
        for shortfall, most in zip(self._shortfall, most_kwh.tolist(), strict=True):
            if shortfall not in self._pinned:
                shortfall.setub(most)

    def least_shortfall(self, weights: Floats) -> Floats:
        total = pyo.quicksum(
            float(weights[c]) * self._shortfall[c] for c in np.flatnonzero(weights)
        )
        self._share_out(total)
        self._hold(total)
        return _values(self._shortfall)

    def least_worst_share(self, cars: Bools, whole_kwh: Floats) -> tuple[float, Floats]:
        share, scale = self._variable(), float(whole_kwh[cars].sum())
        rules = [
            self._require(self._shortfall[car] <= float(whole_kwh[car]) * share)
            for car in np.flatnonzero(cars)
        ]
        self._share_out(scale * share)
        duals, shadow_price = self._solver.get_duals(rules), np.zeros(len(cars))
        shadow_price[cars] = [abs(duals[rule]) / scale for rule in rules]
        self._hold(share)
        return float(share.value), shadow_price

    def minimise(self, aim: Aim) -> bool:
        if aim not in self._aims:
            self._aims[aim] = self._state(aim)
        return self._solve(self._aims[aim])

    def hold(self, aim: Aim) -> None:
        self._hold(self._aims[aim])

    def energies(self) -> tuple[Floats, Floats]:
        discharge = np.zeros(self._layout.cells)
        discharge[list(self._discharge)] = _values(list(self._discharge.values()))
        return _values(self._charge), discharge

    def separate(self, cells: Ints) -> None:
        self._has_binaries = True
        for cell in cells.tolist():
            charges = self._variable(0, 1)
            charges.domain = pyo.Binary
            charge, discharge = self._charge[cell], self._discharge[cell]
            self._require(charge <= charge.ub * charges)
            self._require(discharge <= discharge.ub * (1 - charges))


def _values(variables: list[Any]) -> Floats:
    return np.maximum([variable.value or 0.0 for variable in variables], 0.0)
