"""Settles sessions and days, and archives them."""

import logging
from collections.abc import Sequence
from datetime import date

from wattherd.app.ledger import PortfolioLedger
from wattherd.app.terms import keep_terms
from wattherd.domain.errors import InputError
from wattherd.domain.model import Strict
from wattherd.domain.time import MINUTE, local_day
from wattherd.messaging import topics
from wattherd.messaging.message import Message, message, parse
from wattherd.messaging.payloads import SETTLE_DAYS
from wattherd.runtime.service import Context, Service
from wattherd.runtime.units import JOULES_PER_KWH
from wattherd.settlement.statement import COST_LINES, DayTotals
from wattherd_ledger.imbalance_file import ImbalanceFile

log = logging.getLogger(__name__)


class SettleRequest(Strict):
    day: date | None = None
    """Settled again besides whatever has changed."""


class Ledger(Service):
    subscriptions = (topics.every("portfolios", "settle"),)
    period_s = 10.0

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        store, portfolios, registry = context.store, context.settings.portfolios, context.registry
        self._ledgers = {p.id: PortfolioLedger(store, p) for p in portfolios}
        self._files = {p.id: ImbalanceFile(store.prices, p) for p in portfolios}
        self._round: float | None = None
        self._cost = registry.gauge(
            "ledger_day_cost",
            "Today's cost so far, in the portfolio's currency",
            "portfolio",
            "line",
        )
        self._energy = registry.gauge(
            "ledger_day_energy_joules", "Today's energy so far", "portfolio", "kind"
        )
        self._restated = registry.counter(
            "ledger_restatements", "Days that late data changed after they were over", "portfolio"
        )
        self._archive_failures = registry.counter(
            "ledger_archive_failures",
            "Times that the archive could not be written or read",
            "portfolio",
        )
        self._price_file_failures = registry.counter(
            "ledger_price_file_failures",
            "Times that the file of imbalance prices could not be used",
            "portfolio",
        )
        for id in self._ledgers:
            self._price_file_failures.labels(id)
            self._restated.labels(id)
            self._archive_failures.labels(id)

    def step(self, now: float, inbox: Sequence[Message]) -> list[Message]:
        asked = {id for received in inbox if (id := self._request(received, now)) is not None}
        this_round = now // (self.context.settings.ledger.refresh_minutes * MINUTE)
        if asked or this_round != self._round:
            self._keep_terms(now)
        outbox = []
        for id, ledger in self._ledgers.items():
            if id in asked or this_round != self._round:
                outbox += self._settle(ledger, now)
        self._round = this_round
        return outbox

    def _keep_terms(self, now: float) -> None:
        try:
            keep_terms(self.context.store, now)
        except (OSError, InputError) as error:
            log.error("the terms in force could not be kept", extra={"cause": str(error)})

    def _request(self, received: Message, now: float) -> str | None:
        """The portfolio that is asked for, unless the request is refused."""
        id = topics.parse(received.topic).id
        try:
            day = parse(SettleRequest, received.payload or b"{}").day
            if id not in self._ledgers:
                raise InputError("there is no such portfolio")
            today = local_day(now, self._ledgers[id].portfolio.timezone)
            if not 0 <= (today - (day or today)).days < SETTLE_DAYS:
                raise InputError(f"the day must be one of the last {SETTLE_DAYS}")
        except InputError as error:
            self.refuse(received, error, now)
            return None
        self._ledgers[id].ask(day or today)
        return id

    def _settle(self, ledger: PortfolioLedger, now: float) -> list[Message]:
        id, outbox = ledger.portfolio.id, []
        try:
            self._files[id].refresh()
        except InputError as error:
            self._price_file_failures.labels(id).inc()
            log.error("imbalance prices were refused", extra={"cause": str(error)})
        ledger.take_in(now)
        day: date | None = date.min
        while day and (day := ledger.next_due(day)):
            try:
                statement = ledger.settle(day, now)
            except (OSError, InputError) as error:
                self._archive_failed(id, error)
                continue
            if statement:
                self._measure(statement.totals)
                outbox.append(message("portfolios", id, "settled", statement.totals))
        try:
            ledger.archive(now)
        except (OSError, InputError) as error:
            self._archive_failed(id, error)
        return outbox

    def _archive_failed(self, portfolio: str, error: Exception) -> None:
        self._archive_failures.labels(portfolio).inc()
        log.error("the archive failed; its days stay in Redis", extra={"cause": str(error)})

    def _measure(self, totals: DayTotals) -> None:
        if totals.revision > 1:
            self._restated.labels(totals.portfolio).inc()
        if "day" in totals.waiting_for:
            for line in COST_LINES:
                self._cost.labels(totals.portfolio, line).set(getattr(totals, line))
            for kind in ("position", "import", "export", "short", "long"):
                kwh = getattr(totals, f"{kind}_kwh")
                self._energy.labels(totals.portfolio, kind).set(kwh * JOULES_PER_KWH)
