"""Bids for each portfolio before gate closure, and re-plans each area all day."""

from collections.abc import Sequence

from wattherd.messaging import topics
from wattherd.messaging.message import Message
from wattherd.planning import warm_up
from wattherd.runtime.service import Context, Service
from wattherd_optimizer.bidding import Bidding
from wattherd_optimizer.replanning import Replanning

GATHER_S = 0.2
"""News is planned for together. Meanwhile the dispatcher, which may share our cores, answers it."""


class Optimizer(Service):
    subscriptions = (*Bidding.subscriptions, *Replanning.subscriptions)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._bidding, self._replanning = Bidding(context), Replanning(context)
        warm_up()

    def step(self, now: float, inbox: Sequence[Message]) -> list[Message]:
        market_news = self._bidding.step(now, inbox)
        for message in market_news:
            self.context.publish(message)
        shares = [m for m in market_news if topics.parse(m.topic).kind == "share"]
        self._replanning.step(now, [*inbox, *shares])
        return []

    def patience_s(self, received: Message) -> float:
        return GATHER_S / self.context.clock.speed

    def keep_leases(self) -> None:
        self._bidding.keep_leases()
        self._replanning.keep_leases()

    def close(self) -> None:
        self._bidding.close()
        self._replanning.close()
