"""What every request works with."""

from wattherd.app.area.fleet import LiveFleet
from wattherd.app.missed_needs import MissedNeeds
from wattherd.app.tallies import Savings
from wattherd.runtime.service import Context
from wattherd.storage.store import LiveStore


class ConsoleContext(LiveFleet):
    store: LiveStore

    def __init__(self, context: Context) -> None:
        super().__init__(context.store, context.clock, context.publish)
        self.registry = context.registry
        self.savings, self.missed_needs = Savings(self.store), MissedNeeds(self.store)
