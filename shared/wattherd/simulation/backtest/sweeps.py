"""The same case under other limits, or other risks."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from wattherd.simulation.backtest import baselines
from wattherd.simulation.backtest.costs import StrategyCosts, settle
from wattherd.simulation.backtest.run import Backtest, Progress, play_wattherd

RISKS = (0.0, 0.2, 0.35, 0.5, 0.6, 0.7)
_WITHIN = 1.02
_USUAL_RUNS = 8


@dataclass(frozen=True, eq=False)
class LimitSweep:
    """A limit is adequate if it adds at most `tolerance` of the energy to the shortfall."""

    tolerance: float
    smallest_kw: float
    oracle_kw: float
    """The same with perfect foresight."""
    tried: dict[float, StrategyCosts]
    """By limit, rising."""


def sweep_limit(result: Backtest, tolerance: float, workers: int, show: Progress) -> LimitSweep:
    """Find the smallest adequate limit on the whole load to within 2%, by bisection."""
    free = result.case.with_limit(None)
    tried: dict[float, StrategyCosts] = {}

    def play(limit_kw: float | None) -> StrategyCosts:
        case, done = free.with_limit(limit_kw), len(tried)
        name = "no limit" if limit_kw is None else f"{limit_kw:g} kW"

        def show_part(fraction: float, _: str) -> None:
            show(min((done + fraction) / _USUAL_RUNS, 0.99), name)

        account = settle(case, play_wattherd(case, workers, show_part))
        if limit_kw is not None:
            tried[limit_kw] = account
        return account

    def foresee(limit_kw: float | None) -> StrategyCosts:
        case = free.with_limit(limit_kw)
        return settle(case, baselines.oracle(case))

    unlimited = result.case.area.root.limit_kw is None
    best = result.accounts["oracle"] if unlimited else foresee(None)
    ours = result.accounts["wattherd"] if unlimited else play(None)
    # No connection is smaller than the load that it carries without the cars.
    least_kw = max(float(free.terms.other_kw[0].max()), 0.1)
    oracle_kw = _smallest(foresee, best.shortfall_share + tolerance, least_kw, best.peak_kw)
    allowed = ours.shortfall_share + tolerance
    smallest_kw = _smallest(play, allowed, max(least_kw, oracle_kw / 2), ours.peak_kw)
    return LimitSweep(tolerance, smallest_kw, oracle_kw, dict(sorted(tried.items())))


def _smallest(
    play: Callable[[float], StrategyCosts], allowed: float, low_kw: float, high_kw: float
) -> float:
    """`high_kw` is a first guess at an adequate limit. What is returned has been played."""
    high_kw, proven = _rounded_up(max(high_kw, low_kw)), False
    while True:
        middle_kw = _rounded_up(math.sqrt(low_kw * high_kw))
        if high_kw > low_kw * _WITHIN and middle_kw < high_kw:
            if play(middle_kw).shortfall_share <= allowed + 1e-9:
                high_kw, proven = middle_kw, True
            else:
                low_kw = middle_kw
        elif proven or high_kw > 1e9 or play(high_kw).shortfall_share <= allowed + 1e-9:
            return high_kw
        else:
            low_kw, high_kw = high_kw, 2 * high_kw


def _rounded_up(kw: float) -> float:
    return math.ceil(kw * 10 - 1e-6) / 10


def sweep_risk(result: Backtest, workers: int, show: Progress) -> dict[float, StrategyCosts]:
    """By `shortfall_risk`, rising."""
    accounts = {result.case.settings.forecast.shortfall_risk: result.accounts["wattherd"]}
    others = [risk for risk in RISKS if risk not in accounts]
    for done, risk in enumerate(others):

        def show_part(fraction: float, _: str, done: int = done, risk: float = risk) -> None:
            show((done + fraction) / len(others), f"risk {risk:g}")

        case = result.case.with_risk(risk)
        accounts[risk] = settle(case, play_wattherd(case, workers, show_part))
    return dict(sorted(accounts.items()))
