"""What state each charger is in, by what it has last said."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal, get_args

from wattherd.app.sessions import ConnectorReport
from wattherd.control.stored_state import StoredState
from wattherd.domain.grid import Area
from wattherd.domain.needs import LiveSession
from wattherd.domain.overdraw import overdraws
from wattherd.domain.settings import Settings
from wattherd.domain.settings.control import ControlSettings

State = Literal[
    "waiting",
    "turned-away",
    "overdrawing",
    "refusing",
    "faulted",
    "offline",
    "never-heard",
    "car-waiting",
    "charging",
    "plugged-in",
    "idle",
    "removed",
]
STATES: tuple[State, ...] = get_args(State)
"""The most pressing first. A charger has the first that holds for any of its connectors."""
TROUBLES = STATES[: STATES.index("car-waiting")]
RANK = {state: rank for rank, state in enumerate(STATES)}
_POWER_HOLDS_S = 330.0
"""Some chargers report their power only every five minutes."""

Found = tuple[State, str, float | None]
"""The state, a detail, and when the charger was last heard."""


def charger_states(
    area: Area,
    reports: Mapping[str, ConnectorReport],
    states: Mapping[str, StoredState],
    now: float,
    settings: Settings,
) -> dict[str, Found]:
    found: dict[str, Found] = {}
    for id, connector in area.connectors.items():
        new = _connector_state(reports.get(id), states.get(id), now, settings)
        old = found.get(connector.charger.id)
        if connector.charger.removal:
            new = "removed", "", new[2]
        if old is None or _rank(new) < _rank(old):
            found[connector.charger.id] = new
    return found


def is_offline(
    report: ConnectorReport, commanded: StoredState | None, now: float, settings: Settings
) -> bool:
    """It says so, or has gone silent. One that draws, or owes an answer, is expected sooner."""
    heard, silent_s = report.heard, settings.control.start_wait_s
    if commanded and not commanded.sent[-1].acknowledged and not _has_refused(report):
        state, timeout_s = commanded.state(), settings.control.ack_timeout_s
        if state.out_of_reach(now, timeout_s) and not state.out_of_reach(heard.at, timeout_s):
            return True
    if report.session and report.session.power_kw:
        silent_s = min(silent_s, max(_POWER_HOLDS_S, 2 * settings.ocpp.sample_interval_s))
    return now - heard.at > silent_s or last_status(report) == "offline"


def last_status(report: ConnectorReport) -> str | None:
    """The state that it reported, if nothing has come from it since."""
    status = report.heard.status
    return status.state if status and status.at >= report.heard.at else None


def _has_refused(report: ConnectorReport) -> bool:
    ack, refusal = report.heard.ack, report.heard.refusal
    is_last = refusal and (ack is None or (refusal.epoch, refusal.seq) > (ack.epoch, ack.seq))
    return bool(is_last)


def _rank(found: Found) -> int:
    # One connector that is never used says nothing of a charger whose others are.
    return len(STATES) if found[0] == "never-heard" else RANK[found[0]]


def _connector_state(
    report: ConnectorReport | None,
    commanded: StoredState | None,
    now: float,
    settings: Settings,
) -> Found:
    if report is None or not (at := report.heard.at):
        return "never-heard", "Its full rating is kept free until it answers.", None
    heard, session, control = report.heard, report.session, settings.control
    said = last_status(report)
    if is_offline(report, commanded, now, settings):
        return "offline", "" if said == "offline" else "It has gone silent.", at
    if said == "faulted":
        return "faulted", "", at
    if heard.refusal and _has_refused(report):
        return "refusing", heard.refusal.reason or "It refused its last command.", at
    if commanded and commanded.state().out_of_reach(now, control.ack_timeout_s):
        return "refusing", "It does not acknowledge commands.", at
    if commanded and session and (detail := _overdraw(commanded, session, control)):
        return "overdrawing", detail, at
    if said and heard.status and heard.status.car_waiting:
        return "car-waiting", "A car is plugged in, and waits for a tag or a remote start.", at
    if session is None:
        return "idle", "", at
    return "charging" if session.power_kw else "plugged-in", "", at


def _overdraw(stored: StoredState, session: LiveSession, control: ControlSettings) -> str:
    kw, at = session.power_kw or 0.0, session.power_at
    told_kw = stored.setpoint.kw if stored.setpoint else 0.0
    if not overdraws(kw, told_kw) or at <= stored.sent[0].sent_at + control.guard_s:
        return ""
    commanded = replace(stored.state(), proof_at=at, session_start=session.arrival)
    allowed_kw = max(
        [0.0, *(b.kw for b in commanded.blocks(control.guard_s) if b.start <= at <= b.end)]
    )
    too_much = overdraws(kw, allowed_kw)
    return f"It draws {kw:.1f} kW, and may draw {allowed_kw:.1f}." if too_much else ""
