"""Small random problems, with any mix of features."""

import numpy as np

from wattherd.domain.time import HOUR, Slots
from wattherd.planning import Baseline, Batteries, Cars, Grid, PeakCharge, Problem, Restraint

FLOW_FEATURES = ("limits", "position", "soft", "solar", "ranks", "now", "previous")
GENERAL_FEATURES = (
    "phases",
    "site",
    "peak",
    "extra",
    "urgent",
    "contract",
    "v2g",
    "strike",
    "trips",
)
WIRINGS = np.array([[4.35, 0, 0], [0, 4.35, 0], [0, 0, 4.35], [1.45, 1.45, 1.45]])


def hours(count):
    return Slots(0.0, HOUR, count)


def random_problem(seed, features, objective="cost", most_cars=8):
    rng = np.random.default_rng(seed)
    n, count, nodes = rng.integers(1, most_cars + 1), rng.integers(2, 9), rng.integers(1, 6)
    slots = Slots(0.0, int(rng.choice([300, 900, 3600])), count)

    def pick(feature, given, otherwise=None):
        return given if feature in features else otherwise

    def headroom(high):
        limited = rng.random((nodes, 1)) < 0.7
        return np.where(limited, rng.uniform(-0.1, 1, (nodes, count)) * high, np.inf)

    start, end = np.sort(rng.uniform(-0.1, 1.1, (2, n)), axis=0) * slots.end
    follows = np.full(n, -1)
    if "trips" in features:
        for row in range(1, n, 2):
            follows[row] = row - 1
            cuts = np.sort(rng.uniform(0, slots.end, 4))
            start[row - 1], end[row - 1], start[row], end[row] = cuts
    max_kw = rng.choice([3.7, 7.2, 11.0], n)
    energy = max_kw * (end - start) / HOUR * rng.uniform(0, 1.1, n)
    may_give = "v2g" in features and "trips" not in features
    cars = Cars.of(
        start,
        end,
        energy * np.where(may_give & (rng.random(n) < 0.2), -0.3, 1),
        max_kw,
        node=rng.integers(0, nodes, n),
        rank=pick("ranks", rng.integers(0, 3, n), 0),
        received_kwh=pick("ranks", energy * rng.uniform(0, 1, n), 0),
        urgent=pick("urgent", rng.random(n) < 0.3, False),
        amps_per_kw=pick("phases", WIRINGS[rng.integers(0, 4, n)]),
    )
    grid = Grid(
        np.array([rng.integers(-1, max(node, 0)) if node else -1 for node in range(nodes)]),
        room_kw=pick("limits", headroom(3 * most_cars), np.inf),
        room_a=pick("phases", headroom(50), np.inf),
        export_room_kw=pick("v2g", headroom(8), np.inf),
        discharge_room_kw=pick("v2g", headroom(20), np.inf),
        other_kw=pick("solar", rng.uniform(-8, 8, (nodes, count)), 0.0),
    )
    price = rng.integers(-3, 6, count) * 20.0
    bought = np.where(rng.random(count) < 0.8, rng.uniform(-2, 15, count), np.nan)
    baselines = [
        pick("position", Baseline.position(bought, price, price + 15, price - 25)),
        pick("soft", Baseline.soft_limit(rng.uniform(0, 15, count), 70.0)),
        pick("solar", Baseline.export(price, 10.0)),
        pick("site", Baseline.soft_limit(rng.uniform(-2, 12, count), 45.0, nodes - 1)),
    ]
    capacity = max_kw * slots.end / HOUR * rng.uniform(0.5, 2, n)
    batteries = Batteries.of(
        capacity,
        capacity * rng.uniform(0.1, 0.7, n),
        reserve_kwh=capacity * 0.2,
        max_discharge_kw=pick("v2g", max_kw * (rng.random(n) < 0.7), 0),
        charge_efficiency=rng.choice([0.9, 1], n)[np.where(follows < 0, np.arange(n), follows)],
        discharge_efficiency=rng.choice([0.85, 1], n),
        wear_per_mwh=rng.choice([0, 5, 30], n),
        strike_per_mwh=pick("strike", rng.choice([np.nan, 15, 55], n), np.nan),
        follows=follows,
    )
    marks = np.where(rng.random(n) < 0.5, energy / 2, np.inf)
    restraint = Restraint(rng.random(count) < 0.5, rng.choice([0.3, 1], n), marks)
    return Problem(
        slots,
        cars,
        price,
        grid,
        tuple(filter(None, baselines)),
        pick("peak", (PeakCharge(0.02, rng.uniform(0, 10)),), ()),
        objective,
        batteries if {"v2g", "strike", "trips"} & set(features) else None,
        pick("contract", restraint),
        pick("extra", rng.uniform(0, 60, (n, count))),
        previous_kw=pick("previous", rng.choice([0, 0, 2.0, 20.0], (n, count))),
        now=pick("now", rng.uniform(0, 0.9) * slots.step_s),
    )
