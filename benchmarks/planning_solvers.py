"""Solves one synthetic case with one solver, in a process of its own, and prints one JSON line.

Every solver gets the same arrays, and is timed from them to the optimum in CPU seconds: building
the model counts, and imports do not. Run by planning.py. The peers need only NumPy and themselves.
"""

import json
import resource
import sys
import time
from types import SimpleNamespace

import numpy as np

SLOTS, HOURS, MAX_KW = 96, 0.25, 7.2
CAPACITY_KWH, RESERVE_KWH, EFFICIENCY, WEAR_PER_MWH = 60.0, 18.0, 0.92, 20.0


def make_case(cars, shape):
    """Noon to noon, with evening arrivals. Limits bind on every level, yet all needs fit.

    Energies are whole Wh and prices whole cents, so that an integer solver has the same optimum.
    """
    rng = np.random.default_rng(cars)
    first = np.clip(rng.normal(24, 10, cars), 0, 72).astype(int)
    last = np.minimum(first + rng.integers(16, 65, cars), SLOTS)
    need = np.minimum(2 + rng.gamma(2, 5, cars), np.minimum((last - first) * HOURS * 4, 35)).round(
        3
    )
    hour = np.arange(SLOTS) * HOURS
    price = 80 + 70 * np.exp(-(((hour - 7) / 2.5) ** 2)) - 50 * np.exp(-(((hour - 15) / 3.5) ** 2))
    price = (price + rng.normal(0, 4, SLOTS)).round(2)
    parent, node, headroom = np.array([-1]), np.zeros(cars, int), np.array([1.3 * cars])
    if shape == "tree":
        sites = max(cars // 50, 2)
        feeders = max(sites // 10, 2)
        parent = np.r_[-1, np.zeros(feeders, int), 1 + np.arange(sites) % feeders]
        node = 1 + feeders + np.arange(cars) % sites
        per_feeder = np.bincount(parent[node])[1:] * rng.uniform(1.2, 1.7, feeders)
        headroom = np.r_[headroom, per_feeder, cars / sites * rng.uniform(1.4, 2.4, sites)]
    stored = rng.uniform(RESERVE_KWH, CAPACITY_KWH - need)
    return SimpleNamespace(
        first=first,
        last=last,
        need=need,
        price=price,
        parent=parent,
        node=node,
        headroom=headroom.round(),
        stored=stored,
    )


def wattherd(v2g):
    from wattherd.domain.time import Slots
    from wattherd.planning import Batteries, Cars, Grid, Problem, plan, violations

    def solve(case):
        batteries = None
        if v2g:
            batteries = Batteries.of(
                CAPACITY_KWH,
                case.stored,
                reserve_kwh=RESERVE_KWH,
                max_discharge_kw=MAX_KW,
                charge_efficiency=EFFICIENCY,
                discharge_efficiency=EFFICIENCY,
                wear_per_mwh=WEAR_PER_MWH,
            )
        cars = Cars.of(case.first * 900, case.last * 900, case.need, MAX_KW, node=case.node)
        grid = Grid(case.parent, case.headroom[:, None], discharge_room_kw=case.headroom[:, None])
        best = plan(Problem(Slots(0.0, 900, SLOTS), cars, case.price, grid, batteries=batteries))
        return best.cost, lambda: not violations(best) and not best.shortfall_kwh.any()

    solve(make_case(100, "single"))  # Loads the compiled kernels, as a running service has.
    return solve


def pyomo(v2g):
    """The model as anyone would first write it. At these prices V2G needs no binaries."""
    import pyomo.environ as pyo

    def solve(case):
        stays = [range(a, b) for a, b in zip(case.first.tolist(), case.last.tolist(), strict=True)]
        cells = [(car, slot) for car, stay in enumerate(stays) for slot in stay]
        price, model = case.price.tolist(), pyo.ConcreteModel()
        model.rules = pyo.ConstraintList()
        model.charge = pyo.Var(cells, bounds=(0, MAX_KW * HOURS))
        cost = pyo.quicksum(price[slot] * model.charge[car, slot] for car, slot in cells)
        if v2g:
            model.discharge = pyo.Var(cells, bounds=(0, MAX_KW * HOURS))
            model.stored = pyo.Var(cells, bounds=(RESERVE_KWH, CAPACITY_KWH))
            cost += pyo.quicksum(
                (WEAR_PER_MWH - price[t]) * model.discharge[i, t] for i, t in cells
            )
        for car, stay in enumerate(stays):
            if not v2g:
                model.rules.add(pyo.quicksum(model.charge[car, t] for t in stay) == case.need[car])
                continue
            before = float(case.stored[car])
            for t in stay:
                gain = EFFICIENCY * model.charge[car, t] - model.discharge[car, t] / EFFICIENCY
                model.rules.add(model.stored[car, t] == before + gain)
                before = model.stored[car, t]
            model.rules.add(before == case.stored[car] + EFFICIENCY * case.need[car])
        below = {}
        for car, slot in cells:
            node = case.node[car]
            while node >= 0:
                below.setdefault((node, slot), []).append(car)
                node = case.parent[node]
        for (node, slot), cars in below.items():
            for energy in (model.charge, model.discharge) if v2g else (model.charge,):
                model.rules.add(
                    pyo.quicksum(energy[i, slot] for i in cars) <= case.headroom[node] * HOURS
                )
        model.cost = pyo.Objective(expr=cost)
        result = solver.solve(model)
        return pyo.value(model.cost) / 1000, lambda: pyo.check_optimal_termination(result)

    solver = pyo.SolverFactory("appsi_highs")
    solver.available()
    return solve


def ortools(_v2g):
    from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

    def solve(case):
        cars, lengths = len(case.need), case.last - case.first
        car = np.repeat(np.arange(cars), lengths)
        slot = np.arange(len(car)) - np.repeat(np.cumsum(lengths) - lengths - case.first, lengths)
        node, when = np.divmod(np.arange(len(case.parent) * SLOTS), SLOTS)
        sink, top = cars + len(node), case.parent[node] < 0
        flow = SimpleMinCostFlow()
        arcs = flow.add_arcs_with_capacity_and_unit_cost(
            np.r_[car, cars + np.arange(len(node))],
            np.r_[
                cars + case.node[car] * SLOTS + slot,
                np.where(top, sink, cars + case.parent[node] * SLOTS + when),
            ],
            (np.r_[np.full(len(car), MAX_KW), case.headroom[node]] * HOURS * 1000)
            .round()
            .astype(int),
            np.r_[np.zeros(len(car)), top * case.price[when] * 100].round().astype(int),
        )
        need_wh = (case.need * 1000).round().astype(int)
        flow.set_nodes_supplies(np.r_[np.arange(cars), sink], np.r_[need_wh, -need_wh.sum()])
        status = flow.solve()
        flow.flows(arcs)
        return flow.optimal_cost() / 1e8, lambda: status == flow.OPTIMAL

    return solve


def main(name, cars, shape, kind, repeats):
    solve = {"wattherd": wattherd, "pyomo": pyomo, "ortools": ortools}[name](kind == "v2g")
    case, seconds = make_case(int(cars), shape), []
    for _ in range(int(repeats)):
        is_sound = None  # Frees the last plan.
        started = time.process_time()
        cost, is_sound = solve(case)
        seconds.append(time.process_time() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak_mb = peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6
    result = {"seconds": min(seconds), "cost": cost, "peak_mb": peak_mb, "sound": bool(is_sound())}
    print(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
