"""Reads a meter sample against what the connector was allowed at the time."""

from dataclasses import dataclass, replace
from math import inf

from wattherd.control.connector_state import ConnectorState
from wattherd.domain.overdraw import ignores_limit, overdraws

PHASE_IN_USE_A, PHASE_UNUSED_A = 4.0, 1.0
SETTLE_S = 60.0
CONFIRM_S = 45.0
"""Many cars start on one phase, and a charger gets this long to obey a repeat of its limit."""


@dataclass(frozen=True)
class Sample:
    at: float
    power_kw: float
    current_a: tuple[float, ...] | None = None


def observe(state: ConnectorState, sample: Sample, guard_s: float) -> ConnectorState:
    """Note an overdraw, and the phases and the power that the car uses."""
    charger = state.charger
    allowed = [
        (block.kw, block.phases or charger.phases)
        for block in state.blocks(guard_s, state.sent)
        if block.start <= sample.at <= block.end
    ]
    allowed_kw = max((kw for kw, _ in allowed), default=0.0)
    # The power at which the busiest phase's current would flow on all of them.
    allowed_on_all_kw = max((abs(kw) * charger.phases / n for kw, n in allowed), default=0.0)
    busiest_a = max(map(abs, sample.current_a or ()), default=0.0) if charger.min_a else 0.0
    on_all_kw = busiest_a * charger.voltage_v * charger.phases / 1000
    over = overdraws(sample.power_kw, allowed_kw) or overdraws(on_all_kw, allowed_on_all_kw)
    drawn_kw = max(sample.power_kw, on_all_kw)
    ignored = ignores_limit(drawn_kw, allowed_kw)
    if busiest_a:
        # A limit in amperes holds whatever the voltage, so the current is the better evidence.
        ignored = ignores_limit(on_all_kw, allowed_on_all_kw)
    ignoring_since = min(state.ignoring_since, sample.at) if ignored else inf
    shown = _phases_shown(state, sample)
    since = state.phases_shown[1] if state.phases_shown[0] == shown else sample.at
    proven = shown >= (state.car_phases or charger.phases) or sample.at - since >= CONFIRM_S
    phases = shown if shown and proven else state.car_phases
    return replace(
        state,
        overdraw_kw=drawn_kw if over else 0.0,
        ignoring_since=ignoring_since,
        stuck_kw=drawn_kw if sample.at - ignoring_since >= CONFIRM_S else state.stuck_kw,
        phases_shown=(shown, since),
        car_phases=None if phases == charger.phases else phases,
        # While its phases are in doubt, a low power says nothing of what the car can take.
        car_kw=state.car_kw if shown and not proven else _car_kw(state, sample),
        sampled_at=sample.at,
        power_kw=sample.power_kw,
    )


def holds_back(power_kw: float, offered_kw: float) -> bool:
    """Whether a car charges, but clearly takes less than it is offered."""
    return 0.5 < power_kw < 0.9 * offered_kw - 0.2


def _phases_shown(state: ConnectorState, sample: Sample) -> int:
    """0 if the sample does not tell."""
    amps = [abs(a) for a in sample.current_a or ()]
    if len(amps) < state.charger.phases or amps[0] < PHASE_IN_USE_A:
        return 0
    used = max(number for number, a in enumerate(amps, 1) if a >= PHASE_UNUSED_A)
    # With no neutral, a current that shows on one line returns on another, and we cannot see which.
    returns_unseen = used == 1 and not state.charger.has_neutral
    return state.charger.phases if returns_unseen else min(used, state.charger.phases)


def _car_kw(state: ConnectorState, sample: Sample) -> float | None:
    """The most that the car takes, once it has settled well under a limit."""
    if holds_back(sample.power_kw, least_offered_kw(state, sample.at - SETTLE_S, sample.at)):
        return round(sample.power_kw, 1)
    if state.car_kw is not None and sample.power_kw > state.car_kw + 0.2:
        return None
    return state.car_kw


def least_offered_kw(state: ConnectorState, since: float, until: float) -> float:
    """By any command that may have been in force, so that a run of small raises hides nothing."""
    offered = []
    for command in state.sent:
        first = max(since, command.sent_at)
        last = until if command.replaced_at is None else min(until, command.replaced_at)
        if first <= last:
            changes = (end for _, end, _ in command.periods() if first < end <= last)
            is_ours = command.session == state.session
            offered += [command.kw_at(at) * is_ours for at in (first, *changes)]
    return min(offered, default=0.0)
