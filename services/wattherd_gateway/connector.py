"""One connector: what the charger reports, which profiles are in force, and its state."""

import math
from dataclasses import dataclass, field
from typing import Literal

from wattherd.domain.needs import Request
from wattherd.domain.transactions import Transaction
from wattherd_gateway.charging.limits import Default, LimitSchedule
from wattherd_gateway.csms.registers import CrossCheck
from wattherd_gateway.csms.samples import SampledValue

Reported = Literal["free", "waiting", "plugged", "charging", "paused", "suspended", "faulted"]
"""`free` has no car; `waiting` has a new one; `plugged` may have one, and offers it nothing."""
State = Literal["idle", "charging", "paused", "suspended", "faulted"]

IN_SESSION: tuple[Reported, ...] = ("charging", "paused", "suspended")
FLOWING_KW = 0.1
WAKE_S = 180.0
SETTLE_S = 60.0


@dataclass(slots=True)
class OcppConnector:
    number: int
    reported: Reported | None = None
    reported_at: float = 0.0
    free_at: float | None = None
    """Since when it has been reported free."""
    plugged_at: float | None = None
    """When it ceased to be free, if we saw that."""
    rebooted_at: float | None = None
    """Cleared once the session from before the reboot is reported again."""
    served: bool = False
    """The car that is there has had a session."""
    starts_tried: tuple[int, float] = 0, -math.inf
    """How many remote starts were tried since the plug-in, and when the last was."""
    transaction: Transaction | None = None
    start_answered: bool = True
    early_need: Request | None = None
    """What the car said before its transaction began."""
    early_max_periods: int | None = None
    check: CrossCheck = field(default_factory=CrossCheck)
    last_sample: SampledValue | None = None

    default: Default | None = None
    """None if we do not know that one of ours is in force."""
    schedule: LimitSchedule | None = None
    schedule_known: bool = False
    schedule_owed: bool = False
    """Write it again though it is unchanged: the car has asked for it, or it had no effect."""
    repeats: int = 0
    written_at: float = 0.0
    starving_since: float | None = None

    told: tuple[State, str | None, bool] | None = None
    told_at: float = 0.0
    _flowing: bool | None = None
    """Whether power flows, by the newest sample since the last status."""
    _held: bool = False
    _resumed_at: float | None = None
    """When our last pause ended, until the car is seen to draw."""
    _refusing: bool = False

    def attach(self, transaction: Transaction | None, *, fresh: bool) -> None:
        """A fresh transaction is known to have no profile of its own."""
        self.transaction, self.schedule, self.schedule_known = transaction, None, fresh
        self.check, self.last_sample, self.repeats = CrossCheck(), None, 0
        self.start_answered, self.schedule_owed, self.rebooted_at = True, False, None
        if transaction and self.early_max_periods:
            transaction.car_max_periods, self.early_max_periods = self.early_max_periods, None
        self._flowing = self.starving_since = None
        self._resumed_at = -math.inf if transaction and transaction.asleep else None
        self._held = self._refusing = False

    def report(self, reported: Reported, now: float) -> None:
        if reported == "free":
            self.free_at = now if self.free_at is None else self.free_at
            self.starts_tried, self.served = (0, -math.inf), False
        elif self.free_at is not None:
            self.free_at, self.plugged_at = None, now
        if reported in IN_SESSION:
            self.rebooted_at = None
        self.reported, self.reported_at, self._flowing = reported, now, None

    @property
    def session_over_at(self) -> float | None:
        """Since when its state has said that no session is running."""
        return self.rebooted_at if self.reported == "waiting" else self.free_at

    @property
    def car_waits(self) -> bool:
        """A car waits to be started. In OCPP 2, a transaction may begin before it has a tag."""
        if self.transaction is None:
            return self.reported == "waiting" and not self.served
        return self.transaction.awaits_tag and self.reported in ("waiting", "plugged")

    @property
    def is_still(self) -> bool:
        return self._flowing is False

    def measure(self, power_kw: float) -> None:
        self._flowing = abs(power_kw) >= FLOWING_KW
        if self._flowing or abs(self.check.mean_kw or 0.0) >= FLOWING_KW:
            self._resumed_at = None

    def allowed_kw(self, instant: float) -> float:
        """What our profiles allow the running transaction; infinite if we do not know."""
        by_default = math.inf
        if self.default and self.transaction and self.schedule_known:
            waiting = instant < self.transaction.started_at + self.default.wait_s
            by_default = 0.0 if waiting else self.default.kw
        return self.schedule.at(instant, by_default) if self.schedule else by_default

    def settled_kw(self, now: float, settle_s: float = SETTLE_S) -> float:
        """The most that it may draw, given `settle_s` to follow each change of its limit."""
        if now - self.written_at < settle_s:
            return math.inf
        return max(self.allowed_kw(now + s) for s in (-settle_s, 0, settle_s))

    @property
    def waking(self) -> bool:
        """The car has taken nothing since our pause ended."""
        return self._resumed_at is not None

    @property
    def asleep(self) -> bool:
        return self._refusing and self.waking

    def assess(self, now: float, *, caught_up: bool) -> tuple[State, str | None] | None:
        """Its state and session, or None if not known.

        Until the charger has `caught_up`, its queue may hold a start that we have not seen.
        """
        reported = self.reported
        if reported is None and not (caught_up or self._flowing):
            return None
        if self.transaction is None:
            if reported is None or reported in ("free", "waiting", "plugged"):
                return ("idle" if caught_up or reported == "free" else "paused"), None
            return reported, None
        self._follow_car(now)
        session = self.transaction.session
        if self._flowing:
            return "charging", session
        if self._refusing:
            return "suspended", session
        if reported == "free":
            return "idle", None
        if reported is None or reported == "charging":
            return "charging", session
        return ("faulted" if reported == "faulted" else "paused"), session

    def _follow_car(self, now: float) -> None:
        """Some chargers report our pause as SuspendedEV, and some cars are slow to wake."""
        held = self.allowed_kw(now) == 0
        # A car that had stopped by itself before the pause is full.
        if self._held and not held and not self._refusing:
            self._resumed_at, self._flowing = now, None
        self._held = held
        still = self.reported == "charging" and self._flowing is False and self.waking
        if self._flowing or not (still or self.reported == "suspended"):
            self._refusing = False
        elif not held and (self._resumed_at is None or now - self._resumed_at >= WAKE_S):
            self._refusing = True
