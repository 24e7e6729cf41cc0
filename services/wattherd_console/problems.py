"""Anything that is degraded. Services never call each other, so it all comes from the store."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from textwrap import shorten
from typing import Literal

from wattherd.app.bid.doubts import doubts
from wattherd.control.plan_in_force import STALE_AFTER_SLOTS
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import HOUR, MINUTE, local_day
from wattherd.storage.redis.keys import fleet_key
from wattherd_console.api.common import View
from wattherd_console.charger_states import State
from wattherd_console.context import ConsoleContext
from wattherd_console.live import AreaNow
from wattherd_console.survey import nodes_of

_GRACE_S = 5 * MINUTE
_ROLES = {
    "dispatcher": "No dispatcher is running. Chargers drop to their fallback as commands expire.",
    "planning": "No optimizer is running. Cars follow the last plan, and then charge on arrival.",
}
_CHARGERS: dict[State, str] = {
    "overdrawing": "drawing more than allowed",
    "refusing": "refusing commands",
    "turned-away": "turned away at login",
    "faulted": "faulted",
    "offline": "offline",
    "waiting": "waiting to be admitted",
}
_FALLBACKS = {
    "no-forecast": "there was no forecast",
    "failed-solve": "the solver failed",
    "missed-gate": "the gate was missed",
}


class SystemProblem(View):
    severity: Literal["critical", "warning", "note"]
    code: str
    text: str


def problems(
    context: ConsoleContext,
    portfolio: Portfolio,
    areas: Sequence[AreaNow],
    chargers: Counter[State],
) -> list[SystemProblem]:
    """The most severe first."""
    found = [
        *_services(context, chargers),
        *_grid(context, areas),
        *_plans(context, areas),
        *_market(context, portfolio),
    ]
    for state, words in _CHARGERS.items():
        if count := chargers[state]:
            text = f"{count:,} {'charger is' if count == 1 else 'chargers are'} {words}."
            found.append(_problem("note" if state == "waiting" else "warning", "chargers", text))
    return sorted(found, key=lambda p: ("critical", "warning", "note").index(p.severity))


def _problem(
    severity: Literal["critical", "warning", "note"], code: str, text: str
) -> SystemProblem:
    return SystemProblem(severity=severity, code=code, text=text)


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")


def _services(context: ConsoleContext, chargers: Counter[State]) -> Iterator[SystemProblem]:
    store, redis, settings = context.store, context.store.redis, context.settings
    if settings.shadow:
        yield _problem("note", "shadow", "Shadow mode: nothing is steered, and no bid is sent.")
    if context.context.registry.get_sample_value("wattherd_healthy", {"check": "broker"}) == 0:
        text = "The broker cannot be reached. No reading comes in and no command goes out."
        yield _problem("critical", "broker", text)
    if silent_after_s := context.context.clock.pacing.silent_after_s:
        since = redis.time()[0] - silent_after_s
        for role, text in _ROLES.items():
            if not redis.zcount(fleet_key("replicas", role), since, "+inf"):
                yield _problem("critical", "service", text)
        if redis.exists(fleet_key("ocpp", "access")) and not store.gateways.urls():
            yield _problem("critical", "service", "No gateway is running for OCPP chargers.")
    if (
        chargers["offline"] > 1
        and chargers["offline"] + chargers["never-heard"] == chargers.total()
    ):
        yield _problem("critical", "service", "No charger is heard. Check the broker and ingest.")
    letters = store.dead_letters.newest(1)
    if letters and context.now() - letters[0].at < 2 * _GRACE_S:
        reason = shorten(letters[0].reason, 300, placeholder=" …").rstrip(".")
        text = f"Messages are being refused: {reason}. See `wattherd dead-letters`."
        yield _problem("note", "dead-letters", text)
    if context.missed_needs.failing:
        yield _problem("warning", "webhook", "The webhook fails, so drivers are not being told.")


def _grid(context: ConsoleContext, areas: Sequence[AreaNow]) -> Iterator[SystemProblem]:
    nodes = [node for state in areas for node in nodes_of(context, state)]
    if over := [node.id for node in nodes if node.is_over]:
        yield _problem("critical", "overload", f"Load is over a hard limit at {_some(over)}.")
    if silent := [node.id for node in nodes if node.meter_silent]:
        text = f"The meter is silent at {_some(silent)}, so the declared base load counts."
        yield _problem("warning", "meter", text)


def _plans(context: ConsoleContext, areas: Sequence[AreaNow]) -> Iterator[SystemProblem]:
    stale, notes = [], dict[str, list[str]]()
    longest_s = STALE_AFTER_SLOTS * context.settings.planning.step_minutes * MINUTE
    for state in areas:
        plan = state.in_force.plan if state.in_force else None
        waited = (
            state.now - car.session.arrival > _GRACE_S and not car.session.request.stopped
            for car in state.cars.values()
        )
        if (plan is None or state.now - plan.made_at > longest_s) and any(waited):
            stale.append(state.area.id)
        for note in plan.notes if plan and state.cars else ():
            notes.setdefault(note, []).append(state.area.id)
    if stale:
        yield _problem("warning", "plan", f"There is no recent plan for {_some(stale)}.")
    for note, where in list(notes.items())[:3]:
        yield _problem("note", "plan", f"In {_some(where)}, {note}.")


def _market(context: ConsoleContext, portfolio: Portfolio) -> Iterator[SystemProblem]:
    now, id = context.now(), portfolio.id
    today = portfolio.delivery_day(now)
    tomorrow = today + timedelta(days=1)
    gate = portfolio.gate_closure(tomorrow)
    if portfolio.follows_spot or portfolio.market == "day-ahead":
        prices = context.price_store.get(id, now)
        if prices.gaps(now, now + 1):
            yield _problem("warning", "prices", "Today's prices are missing, so plans guess them.")
        elif now > gate + 4 * HOUR and prices.end[-1] <= portfolio.delivery_slots(tomorrow).start:
            yield _problem("warning", "prices", "Tomorrow's prices are late; plans use a forecast.")
    if (made := context.forecasts.prices_made(id)) and now - made.at > 30 * HOUR:
        yield _problem("warning", "forecast", "The price forecast is more than a day old.")
    if portfolio.market == "day-ahead" and not context.settings.shadow:
        bid = context.market.bid(id, tomorrow)
        if bid is None and now > portfolio.bid_time(tomorrow) + _GRACE_S:
            text = "There is no bid for tomorrow" + (
                " yet." if now < gate else ", and none can be sent."
            )
            yield _problem("critical" if now < gate else "warning", "bid", text)
        elif bid and bid.fallback:
            text = f"Tomorrow's bid is the safe one, because {_FALLBACKS[bid.fallback]}."
            yield _problem("warning", "bid", text)
        yield from _trades(context, portfolio, today)
    settled = context.ledger.days(id)
    due = local_day(now - 2 * context.settings.ledger.refresh_minutes * MINUTE, portfolio.timezone)
    if settled and settled[-1] < due:
        yield _problem("warning", "ledger", f"The ledger has settled nothing since {settled[-1]}.")


def _trades(context: ConsoleContext, portfolio: Portfolio, today: date) -> Iterator[SystemProblem]:
    market, id, one_day = context.market, portfolio.id, timedelta(days=1)
    if cause := market.warning(id, "history", today + one_day):
        yield _problem("warning", "bid", f"Tomorrow's bid expects few cars, because {cause}.")
    refusals = (market.warning(id, "refused", day) for day in (today, today - one_day))
    if cause := next(filter(None, refusals), None):
        yield _problem("warning", "cleared", f"Cleared volumes were refused: {cause}.")
    for day in (today - one_day, today, today + one_day):
        for doubt in doubts(context.store, portfolio, day):
            yield _problem("warning", "cleared", f"Check the cleared volumes for {day}: {doubt}.")
