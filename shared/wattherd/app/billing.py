"""A portfolio's billed months: drafts from the ledger, and closed ones from the archive."""

from collections.abc import Sequence
from datetime import date

from wattherd.app.audit import Actor
from wattherd.app.ports import Store
from wattherd.app.settle import SettlementReader
from wattherd.app.terms import month_terms
from wattherd.domain.errors import InputError
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import DAY, local_day, local_instant
from wattherd.settlement.billing.bills import (
    CORRECTED_MONTHS,
    billed_owners,
    draw_up,
    numbered,
    owner_of,
)
from wattherd.settlement.billing.charges import LedgerMonth
from wattherd.settlement.billing.months import days_of, month_name, shifted
from wattherd.settlement.billing.records import BillBasis, BilledMonth
from wattherd.settlement.metering import MeterLog
from wattherd.settlement.statement import Statement

_CAUSES = {
    "day": "the ledger has not settled its last day yet",
    "prices": "day-ahead prices are missing; add them with `wattherd import --prices`",
    "sessions": "the ledger has yet to settle some of its sessions; try again after its next round",
    "imbalance-prices": "imbalance prices are missing",
}


def billable_sessions(store: Store, now: float) -> list[tuple[MeterLog, str | None]]:
    """Those of every portfolio that can still be billed or corrected, each with its account."""
    return [each for p in store.settings.portfolios for each in Billing(store, p).sessions(now)]


class Billing:
    """A month is the date of its first day. A draft reads up to four months of the archive."""

    def __init__(self, store: Store, portfolio: Portfolio) -> None:
        self._store, self.portfolio = store, portfolio
        self._reader, self._closed = SettlementReader(store, portfolio), store.records.bills

    def months(self) -> dict[date, bool]:
        """Every month that the ledger or the bills know, in order, and whether it is closed."""
        id = self.portfolio.id
        days = (*self._store.ledger.days(id), *self._store.archive.days(id))
        closed = self._closed.months(id)
        return {m: m in closed for m in sorted({*closed, *(day.replace(day=1) for day in days)})}

    def month(self, month: date) -> BilledMonth:
        """The month as it was closed, or else a draft as the ledger has it now."""
        return self._closed.get(self.portfolio.id, month) or self._draft(month)

    def basis(self, month: date) -> BillBasis:
        if closed := self._closed.get(self.portfolio.id, month):
            return closed.basis
        return BillBasis.of(month_terms(self._store, self.portfolio, month).portfolio, month)

    def is_over(self, month: date, now: float) -> bool:
        return local_day(now, self.portfolio.timezone) >= shifted(month, 1)

    def close(self, month: date, actor: Actor) -> BilledMonth:
        """Number the month's statements and freeze them. Closing it again changes nothing."""
        records = self._store.records
        while True:
            seen = records.revision()
            if closed := self._closed.get(self.portfolio.id, month):
                return closed
            # This may take a while, so other writers do not wait for it.
            draft = self._closable(month, actor.now)
            with records.transaction():
                if records.revision() != seen:
                    continue
                closed = numbered(draft, self._last_number(), actor.now)
                self._closed.put(closed)
                which = {"portfolio": closed.portfolio, "month": f"{month:%Y-%m}"}
                actor.record("close month", which)
            self._store.bill_numbers.put_last(closed.last_number)
            return closed

    def _closable(self, month: date, now: float) -> BilledMonth:
        if not self.is_over(month, now):
            raise InputError(f"{month_name(month)} is not over")
        if self._store.records.accounts.erasures():
            raise InputError("an erasure is still being finished; try again in a minute")
        if max(self.months(), default=month) <= month:
            raise InputError(f"{month_name(month)} cannot be closed: {_CAUSES['day']}")
        draft = self._draft(month)
        if waiting := draft.waiting_for:
            raise InputError(f"{month_name(month)} cannot be closed: {_CAUSES[waiting[0]]}")
        return draft

    def sessions(self, now: float) -> list[tuple[MeterLog, str | None]]:
        months = self.months()
        current = local_day(now, self.portfolio.timezone).replace(day=1)
        last_closed = max((month for month, closed in months.items() if closed), default=None)
        next_billed = shifted(last_closed, 1) if last_closed else min(months, default=current)
        first = shifted(next_billed, -CORRECTED_MONTHS)
        logs: dict[str, MeterLog] = {}
        self._reader.refresh()
        for month in (month for month in months if month >= first):
            logs |= self.ledger_month(month).logs
        logs |= self._reader.logs
        roster = self._store.records.accounts.roster()
        billed_to = billed_owners(self._closed.since(self.portfolio.id, first))
        in_order = sorted(logs.values(), key=lambda log: (log.first, log.session))
        return [(log, owner_of(log, roster, billed_to)) for log in in_order]

    def unmatched(self, now: float) -> list[MeterLog]:
        """The sessions whose energy is billed to nobody, and can still be."""
        return [log for log, account in self.sessions(now) if account is None and log.energy_kwh]

    def unsettled(self, month: date) -> list[tuple[MeterLog, str | None, float]]:
        """The month's sessions that the ledger is behind on, each with its account and the kWh."""
        ledger, logs = self.ledger_month(month), self._reader.logs
        start, end = (local_instant(shifted(month, n), self.portfolio.timezone) for n in (0, 1))
        roster = self._store.records.accounts.roster()
        closed = self._closed.since(self.portfolio.id, shifted(month, -CORRECTED_MONTHS))
        billed_to = billed_owners(closed)
        return [
            (logs[id], owner_of(logs[id], roster, billed_to), kwh)
            for id, kwh in ledger.unsettled_kwh(logs.values(), start, end).items()
        ]

    def ledger_month(self, month: date) -> LedgerMonth:
        return LedgerMonth(month, *self.settled(days_of(month)))

    def settled(self, days: Sequence[date]) -> tuple[list[Statement], dict[str, MeterLog]]:
        """The days that the ledger has, from the store or the archive, and their sessions."""
        id = self.portfolio.id
        # In this order, a day that moves to the archive meanwhile is still found.
        stored = [self._store.ledger.statement(id, day) for day in days]
        self._reader.refresh()
        statements: list[Statement] = []
        logs: dict[str, MeterLog] = {}
        for day, in_store in zip(days, stored, strict=True):
            in_archive, archived = self._store.archive.read(id, day) or (None, [])
            logs |= {log.session: log for log in archived}
            if statement := in_store or in_archive:
                statements.append(statement)
        for line in (line for statement in statements for line in statement.sessions):
            if log := self._reader.logs.get(line.session):
                logs[line.session] = log
            elif line.session not in logs:
                raise InputError(
                    f"the readings of session {line.session!r} are neither in the store nor in "
                    "the archive; restore them from a backup"
                )
        return statements, logs

    def _draft(self, month: date) -> BilledMonth:
        terms, ledger = month_terms(self._store, self.portfolio, month), self.ledger_month(month)
        portfolio = terms.portfolio
        closed = self._closed.since(portfolio.id, shifted(month, -CORRECTED_MONTHS))
        if not ledger.days and not any(each.month < month for each in closed):
            raise InputError(f"the ledger has no day in {month_name(month)}")
        for earlier in closed:
            if earlier.month < month and earlier.currency != portfolio.currency:
                raise InputError(
                    f"{month_name(earlier.month)} was billed in {earlier.currency}; "
                    f"use a new portfolio for {portfolio.currency}"
                )
        restated = [self.ledger_month(each.month) for each in closed if each.month < month]
        for each in (ledger, *restated):
            each.require_prices()
        start, end = (local_instant(shifted(month, n), portfolio.timezone) for n in (0, 1))
        spot = self._store.prices.get(portfolio.id, start - 31 * DAY, end + 31 * DAY)
        roster = self._store.records.accounts.roster()
        settings = self._store.settings.model_copy(update={"timezone": terms.timezone})
        draft = draw_up(settings, portfolio, ledger, roster, spot, closed, restated)
        if "day" not in draft.waiting_for and ledger.lacks(self._reader.logs.values(), start, end):
            return draft.model_copy(update={"waiting_for": (*draft.waiting_for, "sessions")})
        return draft

    def _last_number(self) -> int:
        """Fewer statements than numbers issued means that a closed month is lost."""
        held, last = self._closed.issued()
        if held != (last := max(last, self._store.bill_numbers.last())):
            raise InputError(
                f"{last:,} statements were issued, but the database holds {held:,}; "
                "restore the closed months, so that no number is used twice"
            )
        return last
