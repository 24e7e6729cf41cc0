"""Plays every strategy on a case, and scores the forecasts."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import partial
from typing import TypeVar

import numpy as np

from wattherd.app.forecast_replay import DayAhead, Replay, total_scores
from wattherd.domain.arrays import Texts
from wattherd.domain.time import DAY, local_day
from wattherd.forecasting.scores import Score
from wattherd.simulation.backtest import baselines
from wattherd.simulation.backtest.balanced import balanced
from wattherd.simulation.backtest.case import Case
from wattherd.simulation.backtest.costs import StrategyCosts, months, per_mwh, settle
from wattherd.simulation.backtest.metered import StrategyLoad
from wattherd.simulation.backtest.steering import steer

Progress = Callable[[float, str], None]
T = TypeVar("T")

_DAYS_A_PART = 28
"""Fixed, so that results do not depend on the number of workers."""
_FEWEST_PARTS_FOR_WORKERS = 4


@dataclass(frozen=True)
class GroupLine:
    name: str
    strategy: str
    sessions: int
    requested_kwh: float
    delivered_kwh: float
    shortfall_kwh: float
    cost: float
    cost_per_mwh: float | None


@dataclass(frozen=True, eq=False)
class Backtest:
    case: Case
    accounts: dict[str, StrategyCosts]
    """By strategy: `direct`, `balanced`, `timer`, `wattherd` and `oracle`."""
    scores: dict[str, Score]
    notes: tuple[str, ...]

    def saving(self, account: StrategyCosts) -> float | None:
        """Per delivered kWh, as a share of what `direct` pays."""
        direct = self.accounts["direct"]
        saved, paid = account.saving_per_mwh(direct), direct.cost_per_mwh
        return saved / abs(paid) if saved is not None and paid else None

    def captured(self, account: StrategyCosts) -> float | None:
        """The saving as a share of the oracle's; None where the oracle saves nothing."""
        ours, best = self.saving(account), self.saving(self.accounts["oracle"])
        return ours / best if ours is not None and best is not None and best > 1e-6 else None

    @property
    def chargers(self) -> int | None:
        """Those in use. Where sessions name none, each driver counts as one."""
        cars = self.case.cars
        named = np.where(cars.station == "", cars.user, cars.station)
        return None if (named == "").any() else len(set(named))

    def per_charger_year(self, money: float | None) -> float | None:
        """At the rate of the days that are played."""
        years = ((self.case.last_day - self.case.first_day).days + 1) / 365
        return None if money is None or not self.chargers else money / self.chargers / years

    def by(self, grouping: str) -> list[GroupLine]:
        """By `site`, `driver` or `month` of arrival, then by strategy."""
        names, group = np.unique(self._labels(grouping), return_inverse=True)
        counts, asked = np.bincount(group), np.bincount(group, self.case.cars.energy_kwh)
        sums = {
            strategy: np.transpose(
                [np.bincount(group, each) for each in (a.delivered_kwh, a.shortfall_kwh, a.cost)]
            ).tolist()
            for strategy, a in self.accounts.items()
        }
        return [
            GroupLine(
                name, strategy, int(counts[k]), asked[k], kwh, short, cost, per_mwh(cost, kwh)
            )
            for k, name in enumerate(names.tolist())
            for strategy, rows in sums.items()
            for kwh, short, cost in [rows[k]]
        ]

    def _labels(self, grouping: str) -> Texts:
        case = self.case
        if grouping == "month":
            month = months(case.cars.arrival, case.settings.timezone)
            return month.astype("datetime64[M]").astype(str).astype(object)
        return case.site_name[case.played] if grouping == "site" else case.cars.user


def run_backtest(
    case: Case, workers: int = 1, show: Progress = lambda fraction, detail: None
) -> Backtest:
    show(0.0, "baselines")
    best = baselines.oracle(case)
    ours = play_wattherd(case, workers, lambda fraction, detail: show(0.85 * fraction, detail))
    drawn = {
        "direct": baselines.direct(case),
        "balanced": balanced(case),
        "timer": baselines.timer(case),
        "wattherd": ours,
        "oracle": best,
    }
    count = (case.last_day - case.first_day).days + 1
    days = [case.first_day + timedelta(days=number) for number in range(count)]
    parts = [days[at : at + _DAYS_A_PART] for at in range(0, count, _DAYS_A_PART)]
    scored: list[DayAhead] = []
    for part in _each([partial(_score, case, part) for part in parts], workers):
        scored += part
        show(0.85 + 0.15 * len(scored) / count, "scoring the forecasts")
    accounts = {name: settle(case, metered) for name, metered in drawn.items()}
    return Backtest(case, accounts, total_scores(scored), ours.notes)


def play_wattherd(case: Case, workers: int, show: Progress) -> StrategyLoad:
    """Cars that neither interact nor teach anything are played in parts, with the same result."""
    slots, arrival, timezone = case.slots, case.cars.arrival, case.settings.timezone
    shown_at = slots.start

    def watch(now: float) -> None:
        nonlocal shown_at
        if now >= shown_at + DAY / 4:
            shown_at = now
            show((now - slots.start) / (slots.end - slots.start), str(local_day(now, timezone)))

    if case.cars_interact or case.needs != "declared":
        return steer(case, watch=watch)
    cuts = np.flatnonzero(np.diff((arrival - slots.start) // (_DAYS_A_PART * DAY))) + 1
    parts = np.split(np.arange(len(arrival)), cuts)
    if workers == 1 or len(parts) < _FEWEST_PARTS_FOR_WORKERS:
        return StrategyLoad.join([steer(case, cars, watch) for cars in parts])
    # The last parts go first: fleets grow, and the longest job should not start last.
    done: list[StrategyLoad] = []
    for metered in _each([partial(steer, case, cars) for cars in reversed(parts)], workers):
        done.insert(0, metered)
        show(sum(map(len, parts[-len(done) :])) / len(arrival), f"{workers} workers")
    return StrategyLoad.join(done)


def _each(jobs: Sequence[Callable[[], T]], workers: int) -> Iterator[T]:
    if workers == 1 or len(jobs) < _FEWEST_PARTS_FOR_WORKERS:
        return (job() for job in jobs)
    from joblib import Parallel

    pool = Parallel(min(workers, len(jobs)), return_as="generator", batch_size=1, max_nbytes=None)
    results: Iterator[T] = pool((job, (), {}) for job in jobs)
    return results


def _score(case: Case, days: list[date]) -> list[DayAhead]:
    sessions = replace(case.sessions, site=case.site_name)
    # Scores rest on the quantiles, which are the same however many scenarios are made.
    unbounded = {"arrivals_from": None, "arrivals_until": None, "scenarios": 1}
    forecast = case.settings.forecast.model_copy(update=unbounded)
    settings = case.settings.model_copy(update={"forecast": forecast})
    replay = Replay(settings, case.portfolio, case.prices or None, sessions)
    return [DayAhead(day, scores=replay.day_ahead(day).scores) for day in days]
