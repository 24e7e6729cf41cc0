"""Scenarios of the cars that will plug in, from the sessions that have ended."""

from dataclasses import dataclass

import numpy as np

from wattherd.domain.arrays import Bools, Floats, Ints
from wattherd.domain.forecasts import ExpectedCars, expected_ids
from wattherd.domain.products import PRODUCTS, Products
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import DAY, HOUR, MINUTE
from wattherd.forecasting.calendar import Calendar, likeness, recency, weekday
from wattherd.forecasting.fleet_energy import DailyEnergy, draw_daily_kwh
from wattherd.forecasting.scenarios import centroids, cluster, draw_rows

HISTORY_DAYS = 140
"""Older sessions are not looked at."""

_PART_STARTS_S = np.array([0, 10, 15, 19]) * HOUR
"""Scenarios differ in the energy that arrives in each of these parts of a day."""
_PARTS = len(_PART_STARTS_S)
_SHARE_BANDWIDTH = 0.1
_ARRIVAL_BANDWIDTH_S = 10 * MINUTE
_POOL_HALF_LIFE_DAYS = 21.0
_UNFINISHED_DAYS = 5
_BUSY_DAY_SESSIONS = 8
LONGEST_SILENCE_DAYS = 7
"""After this, days with no session are taken as days with no car."""
_LIKENESS = likeness(weekday=0.6, day=0.05, morning=0.1)
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class FleetHistory:
    """Finished sessions in order of their time of day, and what each past day added up to."""

    calendar: Calendar
    sessions: Sessions
    row: Ints
    """Each session's day of arrival, as a row of `daily`."""
    arrival_s: Floats
    departure_s: Floats
    """Wall-clock seconds from the start of the day of arrival."""
    daily: DailyEnergy
    finished: Floats
    """The share of each day's energy that is in sessions that have ended."""

    @classmethod
    def of(cls, sessions: Sessions, now: float, calendar: Calendar) -> "FleetHistory | None":
        """From what had ended by `now`; None if that says nothing about any day."""
        today = calendar.day(now)
        oldest = calendar.edges(today - HISTORY_DAYS, 0)[0]
        ended = (sessions.departure <= now) & (sessions.departure > sessions.arrival)
        rows = np.flatnonzero(ended & (sessions.arrival >= oldest) & (sessions.energy_kwh > 0))
        if not len(rows):
            return None
        day, arrival_s = np.divmod(calendar.wall(sessions.arrival[rows]), DAY)
        order = np.lexsort((sessions.energy_kwh[rows], day, arrival_s))
        sessions, day, arrival_s = sessions.take(rows[order]), day[order], arrival_s[order]
        departure_s = np.maximum(calendar.wall(sessions.departure) - day * DAY, arrival_s + MINUTE)
        days = np.arange(int(day.min()), today + 1)
        row = (day - days[0]).astype(np.int64)

        energy = sessions.energy_kwh
        elapsed_s = calendar.wall(np.array([now], dtype=np.float64)) - days * DAY
        finished = _finished_shares(row, departure_s, energy, calendar.kind(days), elapsed_s)
        trust = np.where(finished >= 0.5, finished**2, 0.0) * ~_silent(row, days)
        if not trust[row].any():
            return None
        kwh = np.bincount(row, energy, len(days)) / np.maximum(finished, 0.5)
        used = slice(np.flatnonzero(trust)[-1] + 1)
        daily = DailyEnergy(days[used], kwh[used], trust[used], energy @ energy / energy.sum())
        keep = row < len(daily.days)
        parts = (row[keep], arrival_s[keep], departure_s[keep])
        return cls(calendar, sessions.take(keep), *parts, daily, finished[used])

    def similar(self, day: int) -> Floats:
        """A weight for each past day as a model of `day`."""
        days = self.daily.days
        alike = _LIKENESS[self.calendar.kind_of(day), self.calendar.kind(days)]
        # A day with cars still plugged in shows only its short stays.
        whole = self.finished**8
        return np.asarray(alike * whole * recency(days[-1] - days, _POOL_HALF_LIFE_DAYS))


def _finished_shares(
    row: Ints, departure_s: Floats, kwh: Floats, kinds: Ints, elapsed_s: Floats
) -> Floats:
    """Each day's share of energy in ended sessions, estimated from older days at the same age."""
    shares = np.ones(len(kinds))
    for day in range(max(0, len(kinds) - _UNFINISHED_DAYS), len(kinds)):
        older = row < min(day, max(1, len(kinds) - _UNFINISHED_DAYS))
        weights = kwh * older * _LIKENESS[kinds[day], kinds][row]
        if weights.any():
            shares[day] = weights @ (departure_s <= elapsed_s[day]) / weights.sum()
        elif elapsed_s[day] < DAY:
            shares[day] = 0.0
    return shares


def _silent(row: Ints, days: Ints) -> Bools:
    """Days taken as lost data: empty on a weekday that is always busy, unless the gap goes on."""
    counts = np.bincount(row, minlength=len(days))
    if days[-1] - days[row.max()] > LONGEST_SILENCE_DAYS:
        judged = np.arange(len(days)) <= row.max()
    else:
        judged = np.ones(len(days), dtype=np.bool_)
    weekdays = weekday(days)
    active = np.bincount(weekdays, counts > 0, 7)
    usual = np.where(active, np.bincount(weekdays, counts, 7) / np.maximum(active, 1), 0.0)
    return np.asarray(judged & (counts == 0) & (usual[weekdays] >= _BUSY_DAY_SESSIONS))


def draw_energy(history: FleetHistory, days: Ints, count: int, rng: np.random.Generator) -> Floats:
    """Draw × day × part of the day: the energy of the cars that arrive then."""
    totals = draw_daily_kwh(history.daily, days, history.calendar, count, rng)
    cells = history.row * _PARTS + np.searchsorted(_PART_STARTS_S, history.arrival_s, "right") - 1
    by_part = np.bincount(cells, history.sessions.energy_kwh, len(history.finished) * _PARTS)
    by_part = by_part.reshape(-1, _PARTS)
    models = [draw_rows(history.similar(day) * by_part.sum(axis=1), count, rng) for day in days]
    # The kernel works on logarithms, so a part of the day with no arrivals gets none.
    shares = by_part[np.stack(models, axis=1)]
    shares *= np.exp(_SHARE_BANDWIDTH * rng.standard_normal(shares.shape))
    return np.asarray(totals[:, :, None] * shares / shares.sum(axis=2, keepdims=True))


def reduce_energy(draws: Floats, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Scenario × day × part, and each scenario's probability."""
    # Running sums, so that clusters separate days by their total first, and by timing second.
    labels = cluster(draws.cumsum(axis=2).reshape(len(draws), -1), count, rng)
    centres, weights = centroids(draws.reshape(len(draws), -1), labels)
    return centres.reshape(-1, *draws.shape[1:]), weights


def draw_cars(
    history: FleetHistory, days: Ints, kwh: Floats, rng: np.random.Generator, products: Products
) -> tuple[Sessions, ...]:
    """For each scenario, sessions of similar past days that add up to its energy in each part.

    The last car of a part may be a share of a real one, but none is ever larger.
    """
    past = history.sessions
    bounds = np.r_[np.searchsorted(history.arrival_s, _PART_STARTS_S), len(past)]
    drawn = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0), np.zeros(0))]
    for column, day in enumerate(days):
        weights = history.similar(day)[history.row]
        for part in np.flatnonzero(kwh[:, column].any(axis=0)):
            pool = slice(bounds[part], bounds[part + 1])
            owner, rows, share = _fill(
                kwh[:, column, part], past.energy_kwh[pool], weights[pool], rng
            )
            drawn.append((owner, rows + bounds[part], share, np.full(len(rows), float(day * DAY))))
    owner, rows, share, midnight = (np.concatenate(each) for each in zip(*drawn, strict=True))

    clock_s = history.arrival_s[rows]
    moved_s = np.clip(clock_s + rng.normal(0, _ARRIVAL_BANDWIDTH_S, len(rows)), 1, DAY - 1).round()
    arrival = history.calendar.instants(midnight + moved_s)
    departure = history.calendar.instants(midnight + history.departure_s[rows] + moved_s - clock_s)
    stated_departure = departure + (past.stated_departure - past.departure)[rows]
    departure = np.minimum(departure, arrival + _product_window_s(past, products)[rows])
    energy, power = past.energy_kwh[rows] * share, past.max_kw[rows] * share
    cars = ExpectedCars.of(
        arrival,
        np.maximum(departure, arrival + energy / power * HOUR),
        energy,
        id=expected_ids(len(rows)),
        max_kw=power,
        site=past.site[rows],
        station=past.station[rows],
        product=past.product[rows],
        battery_kwh=past.battery_kwh[rows] * share,
        arrival_soc=past.arrival_soc[rows],
        user=past.user[rows],
        stated_departure=stated_departure,
        stated_energy_kwh=past.stated_energy_kwh[rows] * share,
        share=share,
    )
    order = np.argsort(arrival, kind="stable")
    return tuple(cars.take(order[owner[order] == scenario]) for scenario in range(len(kwh)))


def _product_window_s(sessions: Sessions, products: Products) -> Floats:
    """From plug-in to the product's deadline, which is what plans keep to; infinite with none."""
    window_s = np.full(len(sessions), np.inf)
    for name in PRODUCTS:
        rows = np.flatnonzero(sessions.product == name)
        window_s[rows] = [products.window(name, 0, kwh)[1] for kwh in sessions.energy_kwh[rows]]
    return window_s


def _fill(
    wanted_kwh: Floats, kwh: Floats, weights: Floats, rng: np.random.Generator
) -> tuple[Ints, Ints, Floats]:
    """Cut one stream of drawn sessions into the wanted amounts: whose, which, and what share."""
    ends, total, start = np.cumsum(wanted_kwh), np.cumsum(weights), rng.random()
    count = int(1.2 * ends[-1] * total[-1] / (weights @ kwh)) + 4
    while True:
        # Golden-ratio steps spread any run of draws evenly over the times of arrival.
        rows = np.searchsorted(total, (start + _GOLDEN * np.arange(count)) % 1 * total[-1])
        stream = np.cumsum(kwh[rows])
        if stream[-1] >= ends[-1]:
            break
        count *= 2
    cuts = np.sort(np.concatenate([[0.0], ends, stream[stream < ends[-1]]]))
    sizes = cuts[1:] - cuts[:-1]
    middles, sizes = (cuts[:-1] + sizes / 2)[sizes > 1e-6], sizes[sizes > 1e-6]
    rows = rows[np.searchsorted(stream, middles)]
    return np.searchsorted(ends, middles), rows, np.minimum(sizes / kwh[rows], 1.0)
