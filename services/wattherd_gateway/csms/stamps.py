"""Turns a charger's timestamps into instants on our clock."""

from dataclasses import dataclass
from datetime import UTC, datetime

from wattherd.domain.settings.ocpp import Quirks
from wattherd.domain.time import DAY, zone
from wattherd.messaging.payloads import REPLAY_DAYS

LIVE_S = 30.0
"""A stamp this near to now is taken as now."""
OLDEST_S = (REPLAY_DAYS - 2) * DAY
AGREE_S = 5.0
CONFIRM_S = 20.0


def parse(stamp: object, quirks: Quirks) -> float | None:
    if not isinstance(stamp, str):
        return None
    try:
        moment = datetime.fromisoformat(stamp.strip().upper())
        if moment.tzinfo is None or quirks.local_time_as_utc:
            moment = moment.replace(tzinfo=zone(quirks.timezone) if quirks.timezone else UTC)
        return moment.timestamp()
    except (ValueError, OverflowError):
        return None


@dataclass(slots=True)
class ChargerClock:
    """Tells a wrong clock from queued messages: only a queue's lag shrinks over time."""

    skew_s: float = 0.0
    """How far ahead of ours it is known to run."""
    _suspect: tuple[float, float] | None = None

    @property
    def usable(self) -> bool:
        """Near enough for absolute profiles. A small lag may only be a slow sender."""
        return abs(self.skew_s) <= 2 * LIVE_S

    def read(self, stamp: float | None, now: float) -> float:
        """When a message with this stamp was made: `now`, unless it was queued."""
        if stamp is None:
            return now
        offset = stamp - now
        if abs(offset) <= LIVE_S:
            self.skew_s, self._suspect = 0.0, None
            return now
        if self._suspect is None or abs(offset - self._suspect[0]) > AGREE_S:
            self._suspect = offset, now
        elif now - self._suspect[1] >= CONFIRM_S and abs(offset - self.skew_s) > AGREE_S:
            self.skew_s = offset
        at = stamp - self.skew_s
        return at if now - OLDEST_S < at < now - LIVE_S else now


def impossible(stamp: float | None, now: float) -> bool:
    return stamp is not None and not now - OLDEST_S < stamp <= now + LIVE_S
