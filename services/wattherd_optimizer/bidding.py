"""The optimizer's market side: bid before the gate, take in what cleared, and share it out."""

import logging
from collections.abc import Sequence

from pydantic import ValidationError

from wattherd.domain.errors import InputError
from wattherd.domain.model import explain
from wattherd.domain.positions import Cleared
from wattherd.messaging import topics
from wattherd.messaging.message import DeadLetter, Message
from wattherd.runtime.service import Context
from wattherd.storage.redis.leases import LeaseLostError
from wattherd_optimizer.bidder import Bidder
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
        self._leases = context.store.leases("bidding", "portfolios")
        self._fleet = context.store.fleet
        self._metrics = BiddingMetrics(context.registry, self._portfolios)
        self._bidders: dict[str, tuple[int, Bidder]] = {}

    def step(self, now: float, inbox: Sequence[Message]) -> list[Message]:
        """Mail on other topics is ignored. A new share is announced on `areas/{id}/share`."""
        self._bidders = {
            id: (epoch, self._bidder(id, epoch))
            for id, epoch in self._leases.hold(self._portfolios).items()
        }
        reports: dict[str, list[Message]] = {}
        for received in inbox:
            group, id, kind = topics.parse(received.topic)
            # An empty message only takes a retained one off the broker.
            if (group, kind) == ("portfolios", "cleared") and received.payload:
                reports.setdefault(id, []).append(received)
        for id in reports.keys() - self._portfolios.keys():
            for received in reports[id]:
                self._refuse(received, "there is no such portfolio that bids", now)

        for id, (_, bidder) in self._bidders.items():
            try:
                for received in reports.get(id, []):
                    self._report(bidder, received, now)
                bidder.step(now)
            except LeaseLostError:
                log.warning("another replica has taken over", extra={"portfolio": id})
        # Taken last, so that a failed step loses nothing that it had to send.
        return [message for _, bidder in self._bidders.values() for message in bidder.take_outbox()]

    def keep_leases(self) -> None:
        self._leases.stay()

    def close(self) -> None:
        self._leases.release()

    def _bidder(self, id: str, epoch: int) -> Bidder:
        if id in self._bidders and self._bidders[id][0] == epoch:
            return self._bidders[id][1]
        return Bidder(self._context, self._portfolios[id], self._fleet, self._leases, self._metrics)

    def _report(self, bidder: Bidder, received: Message, now: float) -> None:
        try:
            if len(received.payload) > _MAX_MESSAGE_BYTES:
                raise InputError(f"the message is over {_MAX_MESSAGE_BYTES:,} bytes")
            bidder.take_cleared(Cleared.model_validate_json(received.payload), now)
        except (ValidationError, InputError) as error:
            cause = explain(error) if isinstance(error, ValidationError) else str(error)
            self._refuse(received, cause, now)
            bidder.note_refusal(cause, now)

    def _refuse(self, received: Message, reason: str, now: float) -> None:
        self._metrics.refused.inc()
        self._context.store.dead_letters.put(
            [DeadLetter(now, received.topic, reason, received.payload)]
        )
