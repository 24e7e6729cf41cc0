"""Small synthetic cases, whose answers the tests know."""

from dataclasses import replace
from datetime import date

import numpy as np

from tests.support.synthetic import OSLO, at, commuters, prices
from wattherd.domain.settings import Settings
from wattherd.simulation.backtest.case import Case

PRICES = prices("2019-10-20", "2019-11-30")
DAYS = date(2019, 11, 19), date(2019, 11, 20)


def by_arrival(sessions):
    return sessions.take(np.argsort(sessions.arrival, kind="stable"))


FLEET = by_arrival(commuters("2019-10-29", 24, lambda number, day: 6, max_kw=7.2, site="flats"))


def case_of(
    sessions=FLEET,
    market_prices=PRICES,
    *,
    days=DAYS,
    needs="declared",
    market="spot",
    limit_kw=None,
    portfolio=(),
    base_load_kw=None,
    **tables,
):
    settings = Settings(
        **{
            "timezone": OSLO,
            "portfolios": [{"market": market, "bidding": {"scenarios": 4}, **dict(portfolio)}],
            "nodes": [{"id": "area", "limit_kw": limit_kw}],
            **tables,
        }
    )
    first, end = at(str(days[0])), at(str(days[1]), 24)
    played = np.flatnonzero((sessions.arrival >= first) & (sessions.arrival < end))
    case = Case.of(settings, sessions, market_prices, played=played, days=days, needs=needs)
    return replace(case, base_load_kw=base_load_kw)
