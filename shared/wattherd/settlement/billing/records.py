"""A billed month, as it is frozen. Amounts include VAT, and totals are sums of what is shown."""

from collections.abc import Iterable
from datetime import date
from decimal import ROUND_HALF_UP, Decimal
from typing import Literal

from pydantic import BaseModel, ConfigDict

from wattherd.domain.model import Instant
from wattherd.domain.settings.billing import BillingSettings, DriverTerms
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import local_day
from wattherd.settlement.billing.months import days_of

FORMAT = 1
ZERO = Decimal("0.00")

Kind = Literal["energy", "peak", "other", "v2g-credit", "correction"]
PriceBasis = Literal["pass-through", "flat", "quoted"]
Flag = Literal["overrun", "abandoned", "unfinished", "part", "chosen-later"]


def rounded(amount: Decimal) -> Decimal:
    return amount.quantize(ZERO, ROUND_HALF_UP) + ZERO


def total(amounts: Iterable[Decimal]) -> Decimal:
    return sum(amounts, ZERO)


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)


class Item(_Record):
    kind: Kind
    month: date
    """The month in which the energy was drawn."""
    energy_kwh: Decimal
    amount: Decimal
    vat_rate: Decimal

    @property
    def vat(self) -> Decimal:
        return rounded(self.amount * self.vat_rate / (1 + self.vat_rate))

    @property
    def net(self) -> Decimal:
        return self.amount - self.vat


class BilledSession(_Record):
    """A session's part of the month."""

    session: str
    charger: str
    connector: int
    tag: str
    arrival: Instant
    departure: Instant
    energy_kwh: Decimal
    price: PriceBasis
    quoted_per_mwh: float | None
    amount: Decimal
    """What is charged for its energy."""
    cost: Decimal
    """What that energy cost at the site's tariff."""
    arrival_cost: Decimal
    """What it would have cost there, had the car charged as soon as it was plugged in."""
    flags: tuple[Flag, ...]


class Bill(_Record):
    """One account's statement."""

    number: str | None = None
    """None in a draft."""
    account: str
    name: str = ""
    email: str = ""
    address: str = ""
    sessions: tuple[BilledSession, ...]
    items: tuple[Item, ...]

    @property
    def total(self) -> Decimal:
        return total(item.amount for item in self.items)

    @property
    def vat(self) -> Decimal:
        return total(item.vat for item in self.items)

    @property
    def energy_kwh(self) -> Decimal:
        return sum((session.energy_kwh for session in self.sessions), Decimal("0.000"))

    @property
    def cost(self) -> Decimal:
        return total(session.cost for session in self.sessions)

    @property
    def arrival_cost(self) -> Decimal:
        return total(session.arrival_cost for session in self.sessions)

    @property
    def saving(self) -> Decimal:
        return self.arrival_cost - self.cost


class BillBasis(_Record):
    """The settings that a month was billed by. Its corrections are worked out by the same."""

    terms: DriverTerms
    vat_rates: dict[date, Decimal]
    """For each day of the month."""

    @classmethod
    def of(cls, portfolio: Portfolio, month: date) -> "BillBasis":
        rates = {day: Decimal(str(portfolio.tariff_on(day).vat)) for day in days_of(month)}
        return cls(terms=portfolio.driver_terms_on(month), vat_rates=rates)


class BilledMonth(_Record):
    format: Literal[1] = 1
    portfolio: str
    month: date
    currency: str
    timezone: str
    closed_at: Instant | None = None
    """None in a draft."""
    last_number: int = 0
    """The highest number of any portfolio's statements, once this month was closed."""
    letterhead: BillingSettings
    basis: BillBasis
    revisions: dict[date, int]
    """The ledger's days that went in."""
    waiting_for: tuple[str, ...]
    """What keeps the month from being closed."""
    cost: Decimal
    """The ledger's, for the month."""
    bills: tuple[Bill, ...]
    unmatched: tuple[BilledSession, ...]
    owners: dict[str, str]
    """Account by session, for this month's and for those that it corrects."""

    @property
    def closed(self) -> bool:
        return self.closed_at is not None

    @property
    def issued(self) -> date | None:
        return None if self.closed_at is None else local_day(self.closed_at, self.timezone)

    @property
    def total(self) -> Decimal:
        return total(bill.total for bill in self.bills)

    @property
    def corrections(self) -> Decimal:
        items = (item for bill in self.bills for item in bill.items)
        return total(item.amount for item in items if item.kind == "correction")

    @property
    def unbilled(self) -> Decimal:
        """The month's cost that no driver pays; negative where flat prices or quotes earn more."""
        return self.cost - (self.total - self.corrections)
