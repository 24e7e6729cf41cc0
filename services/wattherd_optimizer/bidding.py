"""The optimizer's market side: bid before the gate, take in what cleared, and share it out."""

import logging
from collections.abc import Sequence

from pydantic import ValidationError

from wattherd.domain.errors import InputError
from wattherd.domain.model import explain
from wattherd.domain.positions import Cleared
from wattherd.runtime import topics
from wattherd.runtime.service import Context, Message
from wattherd.runtime.store.connection import portfolio_key
from wattherd.runtime.store.dead_letters import DeadLetter, DeadLetters
from wattherd.runtime.store.fleet import FleetStore
from wattherd.runtime.store.leases import LeaseLostError, Leases
from wattherd_optimizer.bidding_desk import Desk
from wattherd_optimizer.bidding_metrics import BiddingMetrics

log = logging.getLogger(__name__)

_MAX_MESSAGE_BYTES = 2**20


class Bidding:
    """A part of the optimizer, stepped like a service. One replica acts for each portfolio."""

    subscriptions = (topics.every("portfolios", "cleared"),)

    def __init__(self, context: Context) -> None:
        self._context = context
        bidders = () if context.settings.shadow else context.settings.portfolios
        self._portfolios = {p.id: p for p in bidders if p.market == "day-ahead"}
        self._leases = Leases(context.redis, "bidding", portfolio_key)
        self._fleet = FleetStore(context.redis, context.settings)
        self._metrics = BiddingMetrics(context.registry, self._portfolios)
        self._desks: dict[str, tuple[int, Desk]] = {}

    def step(self, now: float, inbox: Sequence[Message]) -> list[Message]:
        """Mail on other topics is ignored. A new share is announced on `areas/{id}/share`."""
        self._desks = {
            id: (epoch, self._desk(id, epoch))
            for id, epoch in self._leases.hold(self._portfolios).items()
        }
        reports: dict[str, list[Message]] = {}
        for mail in inbox:
            group, id, kind = topics.parse(mail.topic)
            # An empty message only takes a retained one off the broker.
            if (group, kind) == ("portfolios", "cleared") and mail.payload:
                reports.setdefault(id, []).append(mail)
        for id in reports.keys() - self._portfolios.keys():
            for mail in reports[id]:
                self._refuse(mail, "there is no such portfolio that bids", now)

        for id, (_, desk) in self._desks.items():
            try:
                for mail in reports.get(id, []):
                    self._report(desk, mail, now)
                desk.step(now)
            except LeaseLostError:
                log.warning("another replica has taken over", extra={"portfolio": id})
        # Taken last, so that a failed step loses nothing that it had to send.
        return [message for _, desk in self._desks.values() for message in desk.take_outbox()]

    def keep_leases(self) -> None:
        self._leases.stay()

    def close(self) -> None:
        self._leases.release()

    def _desk(self, id: str, epoch: int) -> Desk:
        if id in self._desks and self._desks[id][0] == epoch:
            return self._desks[id][1]
        return Desk(self._context, self._portfolios[id], self._fleet, self._leases, self._metrics)

    def _report(self, desk: Desk, mail: Message, now: float) -> None:
        try:
            if len(mail.payload) > _MAX_MESSAGE_BYTES:
                raise InputError(f"the message is over {_MAX_MESSAGE_BYTES:,} bytes")
            desk.take_cleared(Cleared.model_validate_json(mail.payload), now)
        except (ValidationError, InputError) as error:
            cause = explain(error) if isinstance(error, ValidationError) else str(error)
            self._refuse(mail, cause, now)
            desk.note_refusal(cause, now)

    def _refuse(self, mail: Message, reason: str, now: float) -> None:
        self._metrics.refused.inc()
        DeadLetters(self._context.redis).put([DeadLetter(now, mail.topic, reason, mail.payload)])
