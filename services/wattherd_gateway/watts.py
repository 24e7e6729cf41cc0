"""Keeps a limit in watts from landing on one phase.

Many chargers divide it by the phases that the car uses. So under a limit in amperes a car gets one
phase's worth, until its currents show more. That may be under a three-phase car's minimum: a car
that takes nothing is offered that minimum for a short trial.
"""

from wattherd.control.observations import PHASE_IN_USE_A
from wattherd.domain.settings.ocpp import RateUnit
from wattherd.runtime.messages import Command, Period
from wattherd.runtime.store.transactions import Spread, Transaction
from wattherd_gateway.connector import FLOWING_KW, WAKE_S, Connector
from wattherd_gateway.registers import gained_kwh
from wattherd_gateway.samples import Sample
from wattherd_gateway.station import Station

TRIAL_S = 90.0
RETRY_S = 900.0
_PATIENCE_S = {"paused": 15.0, "suspended": WAKE_S}
"""By the reported state. A slow one-phase car must not be taken for one that needs three."""
_USUAL_PATIENCE_S = 45.0
_NOTICEABLE_KWH = 0.02


def may_pile_up(station: Station, unit: RateUnit | None) -> bool:
    charger = station.charger
    divides = unit == "W" and charger.min_a > 0 and charger.phases > 1
    return divides and station.limited_in_amps and not station.quirks.honours_number_phases


def on_fewer_phases(
    command: Command, phases: int, trial_kw: float, trial_until: float, now: float
) -> Command:
    """The same current on `phases`, and no less than `trial_kw` during a trial."""

    def period(start: float, kw: float) -> Period:
        size_kw = abs(kw) * phases / command.phases
        if max(start, now) < trial_until:
            size_kw = max(size_kw, min(trial_kw, abs(kw)))
        return Period(start=start, limit_kw=size_kw if kw >= 0 else -size_kw)

    first, *later = command.schedule
    levels = {now: first.limit_kw}
    levels |= {max(now, p.start): p.limit_kw for p in sorted(later, key=lambda p: p.start)}
    if now < trial_until:
        levels[trial_until] = levels[max(start for start in levels if start <= trial_until)]
    schedule = tuple(period(start, kw) for start, kw in sorted(levels.items()))
    return command.model_copy(update={"phases": phases, "schedule": schedule})


def _spread_of(station: Station, transaction: Transaction | None) -> Spread | None:
    unit = station.quirks.rate_unit or station.record.learned.rate_unit
    return transaction.spread if transaction and may_pile_up(station, unit) else None


def _drawn_kwh(connector: Connector) -> float:
    return gained_kwh(connector.transaction.imported) if connector.transaction else 0.0


def see(station: Station, connector: Connector, sample: Sample) -> None:
    """Learn from a live sample."""
    if (spread := _spread_of(station, connector.transaction)) is None:
        return
    amps = [abs(a) for a in sample.current_a or ()]
    shown = len(amps) >= station.charger.phases and max(amps) >= PHASE_IN_USE_A
    flows = abs(sample.power_kw or 0.0) >= FLOWING_KW
    in_trial, before = sample.at < spread.trial_until, spread.model_copy()
    if flows and not in_trial:
        spread.drew_in_trial, spread.before_trial_kwh = False, None
    elif spread.before_trial_kwh is not None:
        # A charger that samples seldom shows it only in its register.
        gained = _drawn_kwh(connector) - spread.before_trial_kwh >= _NOTICEABLE_KWH
        spread.drew_in_trial |= flows or gained
    if shown and not spread.by_trial:
        spread.phases = int(sum(amps) / max(amps) + 0.15)
        if in_trial and max(amps) > 1.5 * station.charger.min_a:
            spread.trial_until = sample.at
    if spread != before:
        station.unsaved = True
        station.steer(connector)


def review(station: Station, connector: Connector, now: float) -> None:
    """Give a trial to a car that takes nothing of what may be too little for it."""
    if (spread := _spread_of(station, connector.transaction)) is None:
        return
    charger = station.charger
    too_little = 0 < abs(connector.allowed_kw(now)) < charger.min_kw - 1e-6
    # A charger that reports nothing but its state may well be charging.
    takes_nothing = connector.reported != "charging" or connector.is_still
    if spread.phases == charger.phases or not too_little or not takes_nothing:
        spread.idle_since = None
        return
    if spread.idle_since is None:
        spread.idle_since = max(connector.written_at, connector.reported_at, spread.trial_until)
    if now - spread.idle_since < _PATIENCE_S.get(connector.reported or "", _USUAL_PATIENCE_S):
        return
    if spread.drew_in_trial and connector.reported != "suspended":
        spread.phases, spread.by_trial = charger.phases, True
    elif now >= spread.trial_until + RETRY_S:
        spread.trial_until, spread.before_trial_kwh = now + TRIAL_S, _drawn_kwh(connector)
    else:
        return
    station.unsaved = connector.schedule_owed = True
    station.steer(connector)
