"""A small synthetic garage whose chargers' messages go straight into the store."""

from datetime import date

from tests.support.loop import Loop
from wattherd.app.audit import Actor
from wattherd.app.billing import Billing
from wattherd.app.drivers import put_accounts
from wattherd.domain.drivers import Account
from wattherd.domain.series import Prices
from wattherd.domain.settings import Settings
from wattherd.domain.time import HOUR, Slots, local_instant
from wattherd.messaging.payloads import Event, Telemetry
from wattherd.runtime.config import write_settings
from wattherd.storage.redis.intake import RedisIntakeStore
from wattherd.storage.redis.prices import RedisPriceStore
from wattherd.storage.store import LiveStore

MARCH, APRIL, MAY = (date(2024, month, 1) for month in (3, 4, 5))
ADA = Account(id="ada", name="Ada Åsen", email="ada@example.org", tags=["04aa11"], bays=["b1"])
BO = Account(id="bo", name="Bo Berg", tags=["04BB22"], bays=["b2"])
TARIFF = {
    "spot_factor": 1.1,
    "markup_per_mwh": 10,
    "grid_fees": [{"price_per_mwh": 20}, {"from_hour": 6, "to_hour": 22, "price_per_mwh": 50}],
    "tax_per_mwh": 10,
    "vat": 0.25,
}
"""With VAT a kWh costs 0.3625 by day and 0.11875 from midnight to 6."""


def at(day, hour=0.0):
    """Day 1 is 1 March 2024, and day 32 is 1 April."""
    return local_instant(MARCH, "UTC") + ((day - 1) * 24 + hour) * HOUR


class Garage:
    """The spot price is 50 from midnight to 6, and else 200."""

    def __init__(self, redis, url, folder, tariff=TARIFF, terms=None, prices=True, **tables):
        self.redis, self.folder, self.now = redis, folder, at(1)
        self._store = None
        portfolio = {"market": "spot", "timezone": "UTC", "driver_terms": [terms or {}]}
        portfolio["tariffs"] = tariff if isinstance(tariff, list) else [tariff]
        self.tables = {
            "servers": {"redis_url": url, "state_dir": folder / "state"},
            "portfolios": [portfolio | tables.pop("portfolio", {})],
            "chargers": [{"id": f"b{n}", "node": "default", "connectors": 2} for n in (1, 2, 3)],
            "billing": {"number_prefix": "G-"},
            "ledger": {"keep_days": 2},
            **tables,
        }
        self.save(ADA, BO)
        if prices:
            self.publish_prices()

    def publish_prices(self):
        day = [50.0] * 6 + [200.0] * 18
        RedisPriceStore(self.redis).put("default", Prices.on(Slots(at(1), HOUR, 24 * 66), day * 66))

    @property
    def settings(self):
        clock = {"kind": "stepped", "start": self.now}
        return Settings.model_validate({**self.tables, "clock": clock})

    @property
    def config(self):
        write_settings(self.settings, self.folder / "wattherd.toml")
        return "--config", self.folder / "wattherd.toml"

    @property
    def store(self):
        """The same one until the settings change, as a command has one."""
        if self._store is None or self._store.settings != self.settings:
            self._store = LiveStore(self.redis, self.settings)
        return self._store

    @property
    def actor(self):
        return Actor(self.store, self.now, "office", "operator")

    @property
    def billing(self):
        return Billing(self.store, self.settings.portfolios[0])

    def save(self, *accounts):
        put_accounts(self.store, accounts, self.now)

    def charge(self, charger, name, day, *readings, tag="", ends=True, need=None, connector=1):
        """Readings are (hour, kWh since plug-in); the first is the plug-in."""
        (hour, _), *rest = readings
        place = {"session": name, "connector": connector}
        opening = {"at": at(day, hour), "meter_kwh": 0, "user": tag, "need": need}
        said = [Event(id=name, type="started", **opening, **place)]
        said += [Telemetry(at=at(day, hour), meter_kwh=kwh, **place) for hour, kwh in rest]
        if ends:
            said.append(Event(id=f"{name}!", type="ended", at=said[-1].at, user=tag, **place))
        RedisIntakeStore(self.redis).put("default", charger, said, said[-1].at)
        return f"{charger}:{name}"

    def settle(self, day, hour=1.0):
        """A ledger that has just started takes one round."""
        self.now = at(day, hour)
        Loop(self.redis, self.settings, self.now, "ledger").step()

    def close(self, month):
        self.settle(32 if month == MARCH else 62, 9)
        return self.billing.close(month, self.actor)


def items(month, account):
    [bill] = (bill for bill in month.bills if bill.account == account)
    return [(item.kind, str(item.amount)) for item in bill.items]
