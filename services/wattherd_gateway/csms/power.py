"""Works out a car's power and energy from whichever quantities its charger reports."""

from math import copysign

from wattherd.domain.grid import Charger
from wattherd.domain.time import HOUR
from wattherd.domain.transactions import Transaction
from wattherd_gateway.connector import FLOWING_KW, OcppConnector
from wattherd_gateway.csms.samples import MAX_KW, SampledValue

SAME_SAMPLING_S = 5.0
"""A charger may send each quantity in a message of its own."""
LONGEST_GAP_S = 960.0


def keep_nearest(transaction: Transaction, sample: SampledValue) -> None:
    """Drop what was metered further from the car than this session's other readings."""
    for quantity, place in sample.places.items():
        if place > transaction.places.setdefault(quantity, place):
            setattr(sample, quantity, None)
        else:
            transaction.places[quantity] = place


def complete(
    connector: OcppConnector, charger: Charger, sample: SampledValue, *, live: bool
) -> bool:
    """Fill in the power, and give it and the currents their sign. True if it is a mean."""
    last, mean_kw = connector.last_sample, connector.check.mean_kw
    if last and sample.at - last.at <= SAME_SAMPLING_S:
        sample.current_a = sample.current_a or last.current_a
        if sample.power_kw is None and not last.power_estimated:
            sample.power_kw = last.power_kw
    is_mean = False
    if sample.power_kw is None:
        amps = sample.current_a or ()
        if charger.min_a and len(amps) >= charger.phases:
            sample.power_kw = round(sum(amps) * charger.voltage_v / 1000, 3)
        elif sample.import_kwh is not None and mean_kw is not None and abs(mean_kw) <= MAX_KW:
            # The mean is out of date once the charger has reported that the power is off.
            resting = live and connector.reported not in (None, "charging")
            sample.power_kw, is_mean = 0.0 if resting else round(mean_kw, 3), True
        sample.power_estimated = sample.power_kw is not None
    # A meter with no signs shows a discharge as a draw. Take it as a discharge if we asked for
    # one, unless the registers say otherwise.
    asked = connector.allowed_kw(sample.at) < 0
    if sample.power_kw and asked and not is_mean and (mean_kw or 0.0) < FLOWING_KW:
        sample.power_kw = -abs(sample.power_kw)
    if sample.power_kw and sample.current_a:
        sample.current_a = tuple(copysign(a, sample.power_kw) or 0.0 for a in sample.current_a)
    return is_mean


def estimate_kwh(
    transaction: Transaction, last: SampledValue | None, sample: SampledValue
) -> float | None:
    """The session's energy so far, for as long as no register shows any."""
    if transaction.imported.gained_kwh or transaction.exported.gained_kwh:
        transaction.estimated_kwh = 0.0
        return None
    is_new = last is None or sample.at > last.at
    if sample.interval_kwh is not None:
        transaction.estimated_kwh += sample.interval_kwh * is_new
    elif last and "interval_kwh" not in transaction.places and sample.at - last.at <= LONGEST_GAP_S:
        ends_kw = [kw for kw in (last.power_kw, sample.power_kw) if kw is not None] or [0.0]
        hours = max(0.0, sample.at - last.at) / HOUR
        transaction.estimated_kwh += max(0.0, sum(ends_kw)) / len(ends_kw) * hours
    return round(transaction.estimated_kwh, 4) or None
