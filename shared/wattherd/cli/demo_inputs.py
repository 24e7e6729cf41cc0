"""From the demo's options to the day that it plays. What is not given is synthetic."""

from collections import Counter
from dataclasses import replace
from datetime import date, timedelta

from wattherd.app.needs.expected import with_stated
from wattherd.cli.inputs import Inputs
from wattherd.domain.errors import InputError
from wattherd.domain.grid import Node
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import DAY, local_day, local_instant
from wattherd.simulation import synthetic
from wattherd.simulation.demo import demo_day
from wattherd.simulation.demo.demo_day import DemoDay

SYNTHETIC_DAY = date(2025, 11, 19)
SYNTHETIC_ZONE = "Europe/Berlin"
MAX_CARS = 5000


def choose_day(inputs: Inputs, limit_kw: float | None, cars: int) -> DemoDay:
    if inputs.first_day != inputs.last_day:
        raise InputError("the demo plays one day, given with --day; `backtest` takes a period")
    any_file = inputs.session_paths or inputs.price_paths
    timezone = inputs.timezone if any_file else inputs.options.timezone or SYNTHETIC_ZONE
    market = inputs.on_the_prices_market(Portfolio()) if any_file else Portfolio(timezone=timezone)
    market_timezone = market.market_timezone
    day = inputs.first_day or _default_day(inputs, timezone)
    invented = []

    if inputs.session_paths:
        inputs.first_day = inputs.last_day = day
        played = demo_day.replayed(_few_enough(inputs.sessions()), day, timezone)
        before = day - timedelta(days=400), day - timedelta(days=1)
        history = with_stated(inputs.all_sessions.arriving(*before, timezone), "declared")
        area = Node(id=demo_day.AREA)
    else:
        played, history = demo_day.neighbourhood(day, timezone, cars)
        area = demo_day.operator_area(cars)
        invented += ["sessions"] if inputs.base_load_path else ["sessions", "household load"]
    start, end = local_instant(day, timezone), float(played.departure.max())
    if inputs.price_paths:
        prices = inputs.prices(float(played.arrival.min()), end)
    else:
        last = local_day(end, market_timezone) + timedelta(days=3)
        prices = synthetic.prices(day - timedelta(days=90), last, market_timezone)
        invented.append("prices")

    chargers = demo_day.chargers_for(played)
    chosen = DemoDay(
        day, timezone, market_timezone, played, chargers, history, prices, area, tuple(invented)
    )
    if (load_kw := inputs.base_load(start, end)) is not None:
        profile = demo_day.worst_day_kw(load_kw, chosen.slots, timezone)
        operator_kw = synthetic.OPERATOR_MARGIN * max(profile)
        area = Node(id=area.id, base_load_kw=profile, limit_kw=operator_kw)
    if limit_kw is not None:
        area = area.model_copy(update={"limit_kw": limit_kw})
    return replace(chosen, area=area)


def _few_enough(sessions: Sessions) -> Sessions:
    if len(sessions) > MAX_CARS:
        raise InputError(
            f"{len(sessions):,} sessions arrive that day, and the demo plays at most "
            f"{MAX_CARS:,}; use `wattherd backtest`"
        )
    return sessions


def _default_day(inputs: Inputs, timezone: str) -> date:
    """The busiest day that has prices; without sessions, a late day of the prices."""
    prices = inputs.prices() if inputs.price_paths else None
    if not inputs.session_paths:
        if prices is None:
            return SYNTHETIC_DAY
        day = local_day(max(prices.start[0], prices.end[-1] - 3 * DAY), timezone)
    else:
        sessions = inputs.all_sessions
        if prices is not None:
            after = demo_day.LONGEST_STAY_DAYS + 1
            priced = sessions.arrival >= prices.start[0]
            with_margin = priced & (sessions.arrival + after * DAY <= prices.end[-1])
            priced &= sessions.departure <= prices.end[-1]
            sessions = sessions.take(with_margin if with_margin.any() else priced)
        if not len(sessions):
            raise InputError("the prices cover none of the sessions; `wattherd inspect` shows both")
        days = Counter(local_day(arrival, timezone) for arrival in sessions.arrival[-100_000:])
        day = max(days, key=lambda day: (days[day], day))
    inputs.notify(f"Playing {day}; choose another with --day.")
    return day
