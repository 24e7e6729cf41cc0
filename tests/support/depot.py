"""A feeder with two cars, under the real services."""

import json

from tests.support.loop import Loop
from wattherd.domain.series import Prices
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.domain.time import DAY, HOUR, Slots, from_iso, to_iso
from wattherd.files.write import write_prices, write_sessions
from wattherd.messaging import topics
from wattherd.messaging.message import Message
from wattherd.simulation.demo.play import STEPPED_CONTROL
from wattherd.simulation.meters import SimulatedMeters
from wattherd.storage.redis.grid_events import RedisGridEventStore
from wattherd.storage.redis.ledger import RedisLedgerStore
from wattherd.storage.redis.prices import RedisPriceStore

START = from_iso("2026-01-15T12:00:00Z")
PRICES = Prices.on(Slots(START - DAY, HOUR, 60), [200] * 24 + [90, 10, 20, 30, 40, 50] + [200] * 30)
ALL = ("simulator", "ingest", "optimizer", "dispatcher", "grid", "ledger")


class Depot(Loop):
    """A 30 kW feeder with 6 kW of other load, and two cars that each want 11 kWh in six hours.

    Left alone, both charge in the second hour, which is the cheapest.
    """

    def __init__(self, redis, folder, services, **settings):
        leaves = START + 6 * HOUR
        told = {"stated_departure": leaves, "stated_energy_kwh": 11, "station": ["a", "b"]}
        # Far from full, so that they do not taper.
        told |= {"battery_kwh": 60, "arrival_soc": 0.2}
        cars = Sessions.of([START + 60] * 2, leaves, 11, id=["s1", "s2"], max_kw=11, **told)
        write_sessions(folder / "sessions.csv", cars)
        write_prices(folder / "prices.csv", PRICES)
        RedisPriceStore(redis).put("default", PRICES)
        self.settings = Settings(
            servers={"state_dir": folder},
            simulator={"sessions": folder / "sessions.csv", "prices": folder / "prices.csv"},
            clock={"kind": "stepped"},
            control=STEPPED_CONTROL,
            portfolios=[{"market": "spot"}],
            nodes=[
                {"id": "feeder", "limit_kw": 30, "base_load_kw": 6},
                {"id": "north", "parent": "feeder"},
                {"id": "south", "parent": "feeder"},
            ],
            chargers=[{"id": "a", "node": "north"}, {"id": "b", "node": "south"}],
            **settings,
        )
        super().__init__(redis, self.settings, START, *services)
        self.events, self.ledger, self._folder = (
            RedisGridEventStore(redis),
            RedisLedgerStore(redis),
            folder,
        )
        self.step()

    def send(self, payload, area="feeder"):
        """Returns the receipt."""
        data = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
        self.publish(Message(topics.topic("areas", area, "grid-event"), data))
        self.step()
        return self.heard("grid-receipt")[-1]

    def ask(self, id, first_hour, last_hour, asked, node="feeder", **terms):
        span = {"start": to_iso(START + first_hour * HOUR), "end": to_iso(START + last_hour * HOUR)}
        return self.send({"id": id, "node": node, "periods": [span | asked], **terms})

    def heard(self, kind):
        return [json.loads(m.payload) for m in self.published if m.topic.endswith(f"/{kind}")]

    def run_to(self, hour):
        self.run(START + hour * HOUR - self.clock.now())

    def finish(self):
        """The kWh in each hour by the simulated meters, which saw no limit broken."""
        self.run_to(6.25)
        self.stop("simulator")
        meters = SimulatedMeters.read(self._folder)
        assert meters.exceeded_kwh == 0
        # The last bit takes a whole five-minute step at the minimum of 4.14 kW.
        assert [10.95 < kwh < 11.35 for kwh in meters.session_kwh.values()] == [True, True]
        hours = [0.0] * 7
        for minute, kwh in meters.minute_kwh.items():
            hours[int((minute * 60 - START) // HOUR)] += kwh
        return hours
