"""What state each charger is in, by what it has last said."""

from dataclasses import replace
from typing import Literal, get_args

from wattherd.control.stored_state import StoredState
from wattherd.domain.needs import LiveSession
from wattherd.domain.overdraw import overdraws
from wattherd.domain.settings.control import ControlSettings
from wattherd_console.live import AreaNow, heard_at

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
TROUBLES = STATES[: STATES.index("never-heard")]
RANK = {state: rank for rank, state in enumerate(STATES)}

Found = tuple[State, str, float | None]
"""The state, a detail, and when the charger was last heard."""


def charger_states(state: AreaNow, control: ControlSettings) -> dict[str, Found]:
    found: dict[str, Found] = {}
    for id, connector in state.area.connectors.items():
        new, old = _connector_state(state, id, control), found.get(connector.charger.id)
        if connector.charger.removal:
            new = "removed", "", new[2]
        if old is None or _rank(new) < _rank(old):
            found[connector.charger.id] = new
    return found


def _rank(found: Found) -> int:
    # One connector that is never used says nothing of a charger whose others are.
    return len(STATES) if found[0] == "never-heard" else RANK[found[0]]


def _connector_state(state: AreaNow, id: str, control: ControlSettings) -> Found:
    if (connector := state.connectors.get(id)) is None or not (at := heard_at(connector)):
        return "never-heard", "Its full rating is kept free until it answers.", None
    heard, session, commanded = connector.heard, connector.session, state.states.get(id)
    said = heard.status.state if heard.status and heard.status.at >= at else None
    if said == "offline" or state.now - at > control.start_wait_s:
        return "offline", "" if said == "offline" else "It has gone silent.", at
    if said == "faulted":
        return "faulted", "", at
    ack, refusal = heard.ack, heard.refusal
    if refusal and (ack is None or (refusal.epoch, refusal.seq) > (ack.epoch, ack.seq)):
        return "refusing", refusal.reason or "It refused its last command.", at
    unanswered = (c for c in (commanded.sent if commanded else ()) if not c.acknowledged)
    if any(
        not c.replaced_at and state.now - c.sent_at >= control.ack_timeout_s for c in unanswered
    ):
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
