"""A synthetic site with two areas, whose config a test edits between restarts."""

from copy import deepcopy
from datetime import date
from decimal import Decimal

import polars as pl

from tests.support.billing_site import MARCH, Garage, at
from wattherd.app.billing import Billing
from wattherd.app.export import settled_days
from wattherd.messaging.payloads import Event, Telemetry
from wattherd.storage.redis.intake import RedisIntakeStore
from wattherd.storage.redis.keys import portfolio_key
from wattherd.storage.redis.terms import LAYOUT

TARIFF = {"kind": "single", "rates": [{"price_per_mwh": 100}], "peak_per_kw_month": 1}


class TwoAreas(Garage):
    """Ada parks in `north` and Bo in `south`. A kWh costs 0.10, and a kW of a month's peak 1."""

    def __init__(self, redis, url, folder):
        nodes = [{"id": "north"}, {"id": "south"}]
        chargers = [{"id": "b1", "node": "north"}, {"id": "b2", "node": "south"}]
        super().__init__(
            redis, url, folder, deepcopy(TARIFF), prices=False, nodes=nodes, chargers=chargers
        )
        self.portfolio = self.tables["portfolios"][0]
        self.tariff = self.portfolio["tariffs"][0]

    def draw(self, charger, day, kwh, hour=10, ends=True):
        """Over two hours, in the area that the charger is in now."""
        name, area = f"{day}-{hour}", self.store.fleet.load().area_of[charger].id
        said = [
            Event(id=name, type="started", session=name, at=at(day, hour), meter_kwh=0),
            Telemetry(session=name, at=at(day, hour + 2), meter_kwh=kwh),
        ]
        if ends:
            said.append(Event(id=f"{name}!", type="ended", session=name, at=said[-1].at))
        RedisIntakeStore(self.redis).put(area, charger, said, said[-1].at)

    def with_a_past(self):
        """60 kWh. March is closed and archived, and 3 April is the running day."""
        self.settle(29)
        self.draw("b1", 29, 10)
        self.draw("b2", 29, 20, hour=12)
        self.close(MARCH)
        self.draw("b1", 33, 10)
        self.draw("b2", 33, 20, hour=21)
        self.settle(34, 9)
        return self

    def days(self, portfolio=0):
        chosen = self.settings.portfolios[portfolio]
        return settled_days(self.store, chosen, MARCH, date(2025, 1, 1), self.now)

    def costs(self, portfolio=0):
        """By the day's number, where there is any."""
        totals = (day.totals for day in self.days(portfolio))
        return {(each.day - MARCH).days + 1: each.cost for each in totals if each.cost}

    def kwh(self, portfolio=0):
        return sum(day.totals.import_kwh for day in self.days(portfolio))

    def billed(self, month, portfolio=0):
        drawn = Billing(self.store, self.settings.portfolios[portfolio]).month(month)
        return {bill.account: bill.total for bill in drawn.bills}

    def forget_terms(self):
        """As a release that kept none left the store and the archive."""
        self.redis.delete(LAYOUT, portfolio_key("default", "terms"))
        for path in self.settings.archive_folder.rglob("*.parquet"):
            notes = pl.read_parquet_metadata(path)
            kept = {name: notes[name] for name in ("wattherd_format", "wattherd_totals")}
            pl.read_parquet(path.read_bytes()).write_parquet(path, metadata=kept)

    def rename_area(self, old, new):
        """In the file."""
        for table in (*self.tables["nodes"], *self.tables["chargers"]):
            for key in ("id", "node", "parent"):
                if table.get(key) == old:
                    table[key] = new


def money(**amounts):
    return {name: Decimal(str(amount)) for name, amount in amounts.items()}
