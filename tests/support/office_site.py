"""The console of a garage with two areas, on the morning after a month with charging."""

from contextlib import ExitStack

from tests.support.billing_site import at
from tests.support.console_site import Site, serving
from tests.support.loop import Loop
from wattherd.messaging.payloads import Event
from wattherd.storage.redis.intake import RedisIntakeStore

LONG = "north-garage-level-2-bay-17"
AREA_OF = {"b1": "north", "b2": "south", LONG: "north"}


class Office(Site):
    """Ada took 10 kWh in the north and Bo 20 in the south. Tag Q7 took 2 × 8, and is nobody's.

    All of it was by day, when a kWh costs 0.3625.
    """

    def __init__(self, make_garage):
        self.garage = garage = make_garage(
            nodes=[{"id": "north"}, {"id": "south"}],
            chargers=[{"id": id, "node": area, "connectors": 2} for id, area in AREA_OF.items()],
        )
        for charger, day, kwh, tag in (
            ("b1", 29, 10, "04AA11"),
            ("b2", 29, 20, ""),
            (LONG, 30, 8, "Q7"),
            (LONG, 31, 8, "Q7"),
        ):
            events = [
                Event(id=f"{day}{kind}", type=kind, at=at(day, hour), session=f"s{day}", **said)
                for kind, hour, said in (
                    ("started", 10, {"meter_kwh": 0, "user": tag}),
                    ("ended", 14, {"meter_kwh": kwh, "user": tag}),
                )
            ]
            RedisIntakeStore(garage.redis).put(AREA_OF[charger], charger, events, at(day, 14))
        garage.settle(32, 9)
        self.loop = Loop(garage.redis, garage.settings, garage.now, "console")
        self.exits = ExitStack()
        urls = self.exits.enter_context(serving(self.loop.services["console"]))
        self.url, self.token = urls["api_url"], urls["token"]
        self.api = self.client(self.token)

    def refusal(self, path, **body):
        reply = self.api.post(path, json=body)
        return reply.status_code, reply.json()["detail"]
