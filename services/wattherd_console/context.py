"""What every request works with: the settings, the stores, and the fleet as it is now."""

from dataclasses import dataclass

from wattherd.app.area.fleet import LiveFleet
from wattherd.runtime.service import Context
from wattherd.storage.redis.store import RedisStore


@dataclass(frozen=True)
class Saved:
    since: float
    sessions: int
    energy_kwh: float
    cost: float
    """The sessions' energy at the site's tariff, and the imbalance penalties of these days."""
    direct_cost: float


class ConsoleContext(LiveFleet):
    store: RedisStore

    def __init__(self, context: Context) -> None:
        store = context.store
        super().__init__(store, context.clock, context.publish)
        self.context = context
        self.tokens, self.audit = store.tokens, store.audit
        self.fleet_store, self.limits = store.fleet, store.limits
        self.sessions, self.ledger = store.sessions, store.ledger
        self.market, self.forecasts = store.market, store.forecasts
        self.price_store, self.base_load = store.prices, store.base_load
        self.drivers, self.choices = store.drivers, store.choices
        self.load_history = store.load_history
        self.saved: dict[str, Saved] = {}
        """By portfolio. The service's steps keep this and the next up to date."""
        self.webhook_failing = False

    def forget_former_drivers(self) -> None:
        """A later account with the same id must inherit neither links nor preferences."""
        grants, with_preferences = self.tokens.all(), self.choices.drivers()
        accounts = self.roster().accounts
        self.tokens.revoke(*(g.id for g in grants if g.driver and g.driver not in accounts))
        self.choices.forget(*(id for id in with_preferences if id not in accounts))
