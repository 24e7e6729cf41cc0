"""A settled day. Money is decimal, and every total is the sum of its parts to the cent."""

from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from typing import Literal

from pydantic import BaseModel, ConfigDict

from wattherd.domain.model import Instant

Open = Literal["day", "prices", "imbalance-prices", "meter-readings"]


class _Line(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True, cache_strings="keys")


class Costs(_Line):
    """The cost lines, which sum to `cost`. Income is negative."""

    # `costs.py` works each line out. A new one needs a default, so that stored days still open.

    day_ahead_cost: Decimal
    """The position at the day-ahead price."""
    imbalance_cost: Decimal
    """The imbalance at the day-ahead price."""
    penalty: Decimal
    """What the imbalance price adds to that."""
    fines: Decimal
    """For imbalance beyond the tolerance, and for energy above an operator's limit."""
    fees: Decimal
    """For trading and for imbalance."""
    markup: Decimal
    """What the tariff's energy and export prices add to the day-ahead price."""
    grid_fees: Decimal
    tax: Decimal
    peak_charge: Decimal
    vat: Decimal
    limit_payment: Decimal
    cost: Decimal


COST_LINES = tuple(name for name in Costs.model_fields if name != "cost")
AT_SPOT = ("day_ahead_cost", "imbalance_cost")
"""Together, the metered energy at the day-ahead price."""
WITH_VAT = ("grid_fees", "tax", "penalty", "fees", "peak_charge")
"""These bear VAT, as imported energy does."""


class Energy(_Line):
    position_kwh: float
    import_kwh: float
    export_kwh: float
    imbalance_kwh: float
    """Metered less position: positive is short."""

    @property
    def metered_kwh(self) -> float:
        return self.import_kwh - self.export_kwh


class IntervalLine(Costs, Energy):
    start: Instant
    end: Instant
    price: float | None
    """Day-ahead. None while it is unknown, and taken as 0."""
    imbalance_price: float | None


class SessionLine(_Line):
    """A session's part of one day, or the sum of its parts."""

    session: str
    area: str
    user: str
    import_kwh: float
    export_kwh: float
    energy_cost: Decimal
    """Its energy at the tariff, with grid fees, tax and VAT."""
    shared_cost: Decimal
    """Its share, by imported energy, of the rest of the day's cost."""
    cost: Decimal
    quoted_per_mwh: float | None
    """The newest quote."""
    v2g_credit: Decimal
    billed: Decimal
    """Its quotes, or else its cost, less the V2G credit. Exports put the statement's here."""
    meter_resets: int
    held_readings: int
    """Its last readings that fell or jumped, and are not booked until others confirm them."""
    before_quote_cost: Decimal = Decimal("0.00")
    """The part of `energy_cost` that was drawn before its first quote, if it has one."""

    @property
    def energy_kwh(self) -> float:
        return self.import_kwh - self.export_kwh


class DayTotals(Costs, Energy):
    format: Literal[1] = 1
    portfolio: str
    day: date
    currency: str
    revision: int = 1
    """Moves on whenever late data changes a day that is over."""
    waiting_for: tuple[Open, ...]
    """Empty once nothing is provisional."""
    short_kwh: float
    long_kwh: float
    unallocated_cost: Decimal
    """Cost that no session bears, because none drew energy."""
    peak_kw: dict[str, float]
    """Each area's highest mean load in an interval, where peaks are charged."""
    peak_at: dict[str, Instant]
    """When that interval starts."""
    base_peak_kw: dict[str, float]
    """The same without the chargers, where the charge is on the whole load."""


class Statement(_Line):
    totals: DayTotals
    intervals: tuple[IntervalLine, ...]
    sessions: tuple[SessionLine, ...]


def restate(before: Statement | None, now: Statement) -> Statement:
    """`now` as the successor of `before`; `before` itself if nothing has changed."""
    if before is None:
        return now

    def numbered(revision: int) -> Statement:
        return now.model_copy(
            update={"totals": now.totals.model_copy(update={"revision": revision})}
        )

    revision = before.totals.revision
    same = numbered(revision)
    if same == before:
        return before
    return same if "day" in before.totals.waiting_for else numbered(revision + 1)


def whole_sessions(statements: Sequence[Statement]) -> dict[str, SessionLine]:
    """Each session's parts summed over the days, by its id."""
    money = (
        name for name, field in SessionLine.model_fields.items() if field.annotation is Decimal
    )
    summed = ("import_kwh", "export_kwh", *money)
    whole: dict[str, SessionLine] = {}
    for statement in statements:
        for part in statement.sessions:
            if earlier := whole.get(part.session):
                sums = {
                    name: round(getattr(earlier, name) + getattr(part, name), 6) for name in summed
                }
                part = part.model_copy(update=sums)
            whole[part.session] = part
    return whole
