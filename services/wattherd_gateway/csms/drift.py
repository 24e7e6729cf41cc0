"""Dates a transaction whose start has an impossible stamp, such as 1970.

It may be live, or hours of backlog that arrive in a second. Taken as of their arrival, a backlog's
readings would outrun the charger's rating and be booked as a glitch. So its energy is held back
until the readings come at the pace of their stamps, or it stops, and is counted back from there.
"""

from wattherd.domain.time import DAY
from wattherd.domain.transactions import Drift, Transaction
from wattherd_gateway.csms import stamps
from wattherd_gateway.csms.samples import SampledValue
from wattherd_gateway.station import Station

LONGEST_S = 14 * DAY
"""A longer time between two stamps means that the clock was set."""


def begin(station: Station, transaction: Transaction, now: float) -> None:
    stated = stamps.parse(transaction.stamp, station.quirks)
    if stated is None or transaction.start_kwh is None:
        return
    if stamps.impossible(stated - station.clock.skew_s, now):
        transaction.drift = Drift(
            stamp=transaction.stamp,
            heard_at=now,
            import_kwh=transaction.start_kwh,
            export_kwh=transaction.start_export_kwh,
        )


def holds_back(
    station: Station, transaction: Transaction, sample: SampledValue, now: float
) -> bool:
    """Whether the sample is held back. If so, its registers move to `transaction.drift`."""
    drift = transaction.drift
    if drift is None or sample.import_kwh is None:
        return drift is not None
    waited_s = now - drift.heard_at
    in_pace = waited_s >= 1 and _between(station, drift.stamp, sample.stamp) <= 1.5 * waited_s + 2
    if in_pace and sample.import_kwh != transaction.start_kwh:
        return False
    drift.stamp, drift.heard_at = sample.stamp, now
    drift.import_kwh, drift.export_kwh = sample.import_kwh, sample.export_kwh
    sample.import_kwh = sample.export_kwh = None
    station.unsaved = True
    return True


def dated(station: Station, transaction: Transaction, sample: SampledValue) -> float:
    """When the start's registers were read, counting back from this sample."""
    ends = sample.stamp, transaction.drift.stamp if transaction.drift else ""
    lasted_s = max(_between(station, transaction.stamp, end) for end in ends)
    if sample.at - lasted_s > transaction.started_at - stamps.AGREE_S:
        return transaction.started_at
    return sample.at - lasted_s


def _between(station: Station, earlier: str, later: str) -> float:
    start, end = (stamps.parse(stamp, station.quirks) for stamp in (earlier, later))
    return end - start if start is not None and end is not None and end - start < LONGEST_S else 0.0
