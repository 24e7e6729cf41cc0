"""Anything that is degraded. Services never call each other, so it all comes from the store."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import partial
from itertools import islice
from textwrap import shorten
from typing import Literal, get_args

from wattherd.app.area.chargers import State
from wattherd.app.area.fleet import LiveFleet
from wattherd.app.area.headroom import NodeView, kept_free_kw
from wattherd.app.area.live import LiveSnapshot
from wattherd.app.bid.positions import doubts
from wattherd.app.limits import kw_text, why_not_kept
from wattherd.app.ports import Store
from wattherd.control.plan_in_force import STALE_AFTER_SLOTS
from wattherd.domain.ids import connector_id
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import HOUR, MINUTE, Clock, local_day

_GRACE_S = 5 * MINUTE
_NOTHING_KW = 0.1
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
    "never-heard": "yet to connect",
    "waiting": "waiting to be admitted",
}
_FALLBACKS = {
    "no-forecast": "there was no forecast",
    "failed-solve": "the solver failed",
}


Severity = Literal["critical", "warning", "note"]


@dataclass(frozen=True)
class SystemProblem:
    severity: Severity
    code: str
    text: str


_critical, _warning, _note = (partial(SystemProblem, each) for each in get_args(Severity))


def problems(
    fleet: LiveFleet,
    portfolio: Portfolio,
    areas: Sequence[LiveSnapshot],
    chargers: Mapping[str, State],
    *,
    broker_is_down: bool,
    webhook_is_failing: bool,
) -> list[SystemProblem]:
    """The most severe first. `chargers` has each one's state."""
    store, now = fleet.store, fleet.now()
    found = [*_services(store, fleet.clock, Counter(chargers.values()), broker_is_down)]
    if webhook_is_failing:
        found.append(_warning("webhook", "The webhook fails, so drivers are not being told."))
    kept, named = _kept(areas, chargers)
    found += [
        *kept,
        *_limits(areas, now),
        *_areas(store, now, areas),
        *_market(store, now, portfolio),
    ]
    for state, words in _CHARGERS.items():
        ids = sorted(id for id, its in chargers.items() if its == state)
        if not named.issuperset(ids):
            subject = "1 charger is" if len(ids) == 1 else f"{len(ids):,} chargers are"
            problem = _note if state in ("waiting", "never-heard") else _warning
            found.append(problem("chargers", f"{subject} {words}: {_some(ids)}."))
    return sorted(found, key=lambda problem: get_args(Severity).index(problem.severity))


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")


def _services(
    store: Store, clock: Clock, chargers: Mapping[State, int], broker_is_down: bool
) -> Iterator[SystemProblem]:
    if store.settings.shadow:
        yield _note("shadow", "Shadow mode: nothing is steered, and no bid is sent.")
    if broker_is_down:
        text = "The broker cannot be reached. No reading comes in and no command goes out."
        yield _critical("broker", text)
    if silent_after_s := clock.pacing.silent_after_s:
        for role, text in _ROLES.items():
            if not store.replicas.heard_within(role, silent_after_s):
                yield _critical("service", text)
        if store.credentials.exist() and not store.gateways.urls():
            yield _critical("service", "No gateway is running for OCPP chargers.")
    states = {state for state, count in chargers.items() if count}
    if chargers.get("offline", 0) > 1 and states <= {"offline", "never-heard"}:
        text = "No charger is heard. Check the broker and ingest."
        yield _critical("service", text)
    letters = store.dead_letters.newest(1)
    if letters and clock.now() - letters[0].at < 2 * _GRACE_S:
        reason = shorten(letters[0].reason, 300, placeholder=" …").rstrip(".")
        text = f"Messages are being refused: {reason}. See `wattherd dead-letters`."
        yield _note("dead-letters", text)


def _kept(
    areas: Sequence[LiveSnapshot], chargers: Mapping[str, State]
) -> tuple[list[SystemProblem], set[str]]:
    """The chargers that take headroom from the others without being steered, and their ids."""
    free_kw, drawn_kw, ids, exhausted = 0.0, 0.0, set[str](), set[str]()
    for snapshot in areas:
        connectors = set[str]()
        limited = {node.id: node for node in snapshot.nodes if node.headroom_kw is not None}
        for kept in snapshot.unsteered_kw:
            above = [limited[id] for id in snapshot.area.path(kept.charger.node) if id in limited]
            full = {node.id for node in above if _is_exhausted(node)}
            if full or (above and kept.in_trouble):
                connectors.add(kept.connector)
                ids.add(kept.charger.id)
                exhausted |= full
        if connectors:
            sessions = snapshot.sessions
            free = kept_free_kw(sessions, snapshot.states, snapshot.unsteered_kw, snapshot.now)
            free_kw += sum(free[id] for id in connectors)
            theirs = (s for s in sessions if connector_id(s.charger, s.connector) in connectors)
            drawn_kw += sum(max(session.power_kw or 0.0, 0.0) for session in theirs)
    if not ids:
        return [], ids
    which = "a charger" if len(ids) == 1 else f"{len(ids):,} chargers"
    text = f"{kw_text(free_kw)} is kept free"
    if drawn_kw >= _NOTHING_KW:
        text += f", beyond the {kw_text(drawn_kw)} being drawn,"
    text += f" for {which} that cannot be steered: {_by_state(ids, chargers)}."
    if exhausted:
        text += f" That leaves nothing for other cars at {_some(sorted(exhausted))}."
    return [(_critical if exhausted else _warning)("unsteered", text)], ids


def _by_state(ids: set[str], chargers: Mapping[str, State]) -> str:
    groups: dict[str, list[str]] = {}
    for id in sorted(ids):
        words = _CHARGERS.get(chargers.get(id, "idle"))
        groups.setdefault(f" ({words})" if words else "", []).append(id)
    return "; ".join(_some(names) + words for words, names in groups.items())


def _limits(areas: Sequence[LiveSnapshot], now: float) -> Iterator[SystemProblem]:
    """The temporary ones in force that steering the cars cannot keep."""
    in_force = ((each, limit) for each in areas for limit in each.limits if limit.start <= now)
    causes = ((limit, why_not_kept(snapshot, limit)) for snapshot, limit in in_force)
    for limit, cause in islice(((limit, cause) for limit, cause in causes if cause), 3):
        text = f"The limit of {kw_text(limit.limit_kw)} on {limit.node} cannot be kept: {cause}."
        yield _critical("limit", text)


def _is_exhausted(node: NodeView) -> bool:
    return (node.headroom_kw or 0.0) + node.charging_kw < _NOTHING_KW


def _areas(store: Store, now: float, areas: Sequence[LiveSnapshot]) -> Iterator[SystemProblem]:
    nodes = [node for snapshot in areas for node in snapshot.nodes]
    if over := [node.id for node in nodes if node.is_over]:
        yield _critical("overload", f"Load is over a hard limit at {_some(over)}.")
    if silent := [node.id for node in nodes if node.meter_silent]:
        text = f"The meter is silent at {_some(silent)}, so the declared base load counts."
        yield _warning("meter", text)
    stale, notes = [], dict[str, list[str]]()
    longest_s = STALE_AFTER_SLOTS * store.settings.planning.step_minutes * MINUTE
    for snapshot in areas:
        area, in_force = snapshot.area.id, snapshot.in_force
        waited = (now - session.arrival > _GRACE_S for session in snapshot.to_plan)
        if (in_force is None or now - in_force.plan.made_at > longest_s) and any(waited):
            stale.append(area)
        for note in in_force.plan.notes if in_force and snapshot.sessions else ():
            notes.setdefault(note, []).append(area)
    if stale:
        yield _warning("plan", f"There is no recent plan for {_some(stale)}.")
    for note, where in list(notes.items())[:3]:
        yield _note("plan", f"In {_some(where)}, {note}.")


def _market(store: Store, now: float, portfolio: Portfolio) -> Iterator[SystemProblem]:
    id, today = portfolio.id, portfolio.delivery_day(now)
    tomorrow = today + timedelta(days=1)
    gate = portfolio.gate_closure(tomorrow)
    if portfolio.follows_spot or portfolio.market == "day-ahead":
        prices = store.prices.get(id, now)
        if prices.gaps(now, now + 1):
            yield _warning("prices", "Today's prices are missing, so plans guess them.")
        elif now > gate + 4 * HOUR and prices.end[-1] <= portfolio.delivery_slots(tomorrow).start:
            yield _warning("prices", "Tomorrow's prices are late; plans use a forecast.")
    if (made := store.forecasts.prices_made(id)) and now - made.at > 30 * HOUR:
        yield _warning("forecast", "The price forecast is more than a day old.")
    if portfolio.market == "day-ahead" and not store.settings.shadow:
        bid = store.market.bid(id, tomorrow)
        if bid is None and now > portfolio.bid_time(tomorrow) + _GRACE_S:
            rest = " yet." if now < gate else ", and none can be sent."
            text = f"There is no bid for tomorrow{rest}"
            yield SystemProblem("critical" if now < gate else "warning", "bid", text)
        elif bid and bid.fallback == "missed-gate":
            yield _warning("bid", "Tomorrow's bid missed the gate, so it was in no auction.")
        elif bid and bid.fallback:
            text = f"Tomorrow's bid is the safe one, because {_FALLBACKS[bid.fallback]}."
            yield _warning("bid", text)
        yield from _trades(store, portfolio, today)
    settled = store.ledger.days(id)
    due = local_day(now - 2 * store.settings.ledger.refresh_minutes * MINUTE, portfolio.timezone)
    if settled and settled[-1] < due:
        yield _warning("ledger", f"The ledger has settled nothing since {settled[-1]}.")


def _trades(store: Store, portfolio: Portfolio, today: date) -> Iterator[SystemProblem]:
    market, id, one_day = store.market, portfolio.id, timedelta(days=1)
    if cause := market.warning(id, "history", today + one_day):
        yield _warning("bid", f"Tomorrow's bid expects few cars, because {cause}.")
    refusals = (market.warning(id, "refused", day) for day in (today, today - one_day))
    if cause := next(filter(None, refusals), None):
        yield _warning("cleared", f"Cleared volumes were refused: {cause}.")
    for day in (today - one_day, today, today + one_day):
        for doubt in doubts(store, portfolio, day):
            yield _warning("cleared", f"Check the cleared volumes for {day}: {doubt}.")
