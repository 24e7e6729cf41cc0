"""Keeps a limit in watts from landing on one phase.

Many chargers divide it by the phases that the car uses. So under a limit in amperes a car gets one
phase's worth, until it has shown more. That may be under a three-phase car's minimum, so a car that
takes nothing is offered that minimum for a short trial. The dispatcher is first asked for the
current that this would come to on one phase.
"""

from wattherd.control.observations import PHASE_IN_USE_A
from wattherd.domain.settings.ocpp import RateUnit
from wattherd.domain.transactions import Spread, Transaction
from wattherd.messaging.payloads import Command, Period
from wattherd_gateway.connector import FLOWING_KW, WAKE_S, OcppConnector
from wattherd_gateway.csms.samples import SampledValue
from wattherd_gateway.station import Station

TRIAL_S = 120.0
RETRY_S = 900.0
_PATIENCE_S = {"paused": 15.0, "suspended": WAKE_S}
"""By the reported state. A slow one-phase car should not be taken for one that needs three."""
_USUAL_PATIENCE_S = 45.0
_NOTICEABLE_KWH = 0.02


def may_pile_up(station: Station, unit: RateUnit | None) -> bool:
    charger = station.charger
    divides = unit == "W" and charger.min_a > 0 and charger.phases > 1
    return divides and station.limited_in_amps and not station.quirks.honours_number_phases


def _trial_a(station: Station, transaction: Transaction) -> float:
    """The current of a trial if it all lands on one phase, capped by the fuse above."""
    charger = station.charger
    on_one_a = charger.least_a(transaction.min_a) * charger.phases
    return charger.least_a(max(transaction.min_a, min(on_one_a, int(station.sure_headroom_a))))


def on_fewer_phases(
    station: Station, transaction: Transaction, command: Command, phases: int, now: float
) -> Command:
    """The same current on `phases`, and during a trial at least the minimum on all."""
    until, charger = transaction.spread.trial_until, station.charger

    def period(start: float, kw: float) -> Period:
        size_kw = abs(kw) * phases / command.phases
        amps = abs(kw) * 1000 / (command.phases * command.voltage_v)
        if start < until and amps >= _trial_a(station, transaction) - 0.05:
            size_kw = max(size_kw, charger.least_kw(command.phases, transaction.min_a))
        return Period(start=start, limit_kw=size_kw if kw >= 0 else -size_kw)

    first, *later = command.schedule
    levels = {now: first.limit_kw}
    levels |= {max(now, p.start): p.limit_kw for p in sorted(later, key=lambda p: p.start)}
    if now < until:
        levels[until] = levels[max(start for start in levels if start <= until)]
    schedule = tuple(period(start, kw) for start, kw in sorted(levels.items()))
    return command.model_copy(update={"phases": phases, "schedule": schedule})


def see(
    station: Station, connector: OcppConnector, transaction: Transaction, sample: SampledValue
) -> None:
    """Learn from a live sample how many phases the car uses."""
    if not may_pile_up(station, station.rate_unit):
        return
    spread, amps = transaction.spread, [abs(a) for a in sample.current_a or ()]
    before, flows = spread.model_copy(), abs(sample.power_kw or 0.0) >= FLOWING_KW
    if len(amps) >= station.charger.phases and max(amps) >= PHASE_IN_USE_A:
        spread.phases, spread.before_trial_kwh = int(sum(amps) / max(amps) + 0.15), None
        if spread.phases == 2 and not station.charger.has_neutral:
            spread.phases = 1  # One phase's current, going and coming.
        if max(amps) > 1.5 * station.charger.min_a:
            spread.trial_until = min(spread.trial_until, sample.at)
    if flows and sample.at >= spread.trial_until:
        spread.before_trial_kwh, spread.wants_trial = None, False
    if spread != before:
        station.unsaved = True
        station.steer(connector)


def review(
    station: Station, connector: OcppConnector, transaction: Transaction, now: float
) -> float:
    """Give a trial to a car that takes nothing of what may be too little for it.

    Returns the current that the car must have for that, or 0.
    """
    spread, charger = transaction.spread, station.charger
    if not may_pile_up(station, station.rate_unit) or spread.phases == charger.phases:
        return 0.0
    allowed_kw = abs(connector.allowed_kw(now))
    # A charger that reports nothing but its state may well be charging.
    takes_nothing = connector.reported != "charging" or connector.is_still
    too_little = 0 < allowed_kw < charger.least_kw(None, transaction.min_a) - 1e-6
    if not (takes_nothing and too_little):
        spread.idle_since = None
        spread.before_trial_kwh = spread.before_trial_kwh if allowed_kw else None
    elif _has_waited(connector, spread, now):
        granted_a = allowed_kw * 1000 / (spread.phases * charger.voltage_v)
        if _stopped_with_its_trial(connector, transaction):
            spread.phases = charger.phases
            _rewrite(station, connector)
        elif now >= spread.trial_until + RETRY_S:
            spread.wants_trial = True
            if granted_a >= _trial_a(station, transaction) - 0.05:
                spread.trial_until = now + TRIAL_S
                spread.before_trial_kwh = transaction.imported.gained_kwh
                _rewrite(station, connector)
    wants = spread.wants_trial and spread.phases < charger.phases
    return _trial_a(station, transaction) if wants else 0.0


def _has_waited(connector: OcppConnector, spread: Spread, now: float) -> bool:
    if spread.idle_since is None:
        spread.idle_since = max(connector.written_at, connector.reported_at, spread.trial_until)
    return now - spread.idle_since >= _PATIENCE_S.get(connector.reported or "", _USUAL_PATIENCE_S)


def _stopped_with_its_trial(connector: OcppConnector, transaction: Transaction) -> bool:
    """With no currents reported, this is what shows a three-phase car."""
    spread, last = transaction.spread, connector.last_sample
    if spread.before_trial_kwh is None or connector.reported == "suspended" or last is None:
        return False
    drew = transaction.imported.gained_kwh - spread.before_trial_kwh >= _NOTICEABLE_KWH
    seen_still = connector.is_still and last.at > spread.trial_until
    return drew and (seen_still or connector.reported_at >= spread.trial_until)


def _rewrite(station: Station, connector: OcppConnector) -> None:
    station.unsaved = connector.schedule_owed = True
    station.steer(connector)
