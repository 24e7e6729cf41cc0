"""Chooses which simulated chargers speak OCPP, and connects them to the running gateways."""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import suppress

from wattherd.messaging import topics
from wattherd.messaging.message import Message
from wattherd.messaging.payloads import Event
from wattherd.runtime.service import Context
from wattherd.simulation.drill.orders import Order
from wattherd.storage.errors import STORE_ERRORS
from wattherd_simulator.bays import SimulatedBay, Stay
from wattherd_simulator.ocpp.charge_point import ChargePoint
from wattherd_simulator.ocpp.client import Client
from wattherd_simulator.ocpp.models import Model

MIXED = ("ocpp1.6", "ocpp2.0.1", "ocpp2.1", "mqtt")
LOOK_AGAIN_S = 0.2


class OcppChargers:
    def __init__(
        self, context: Context, bays: Mapping[str, Sequence[SimulatedBay]], protocol: str
    ) -> None:
        self._context = context
        self.chargers: dict[str, ChargePoint] = {}
        for index, (id, own) in enumerate(bays.items()):
            charger, spoken = own[0].charger, protocol
            if protocol == "mixed":
                spoken = "ocpp2.1" if charger.max_discharge_kw else MIXED[index % len(MIXED)]
            if spoken != "mqtt":
                model = Model.numbered(index, direct_current=not charger.min_a)
                self.chargers[id] = ChargePoint(own, spoken, model, self._state_need)
        self._clients = [Client(point, context.clock) for point in self.chargers.values()]
        self._urls: list[str] = []
        self._turn = 0

    def connect(self) -> None:
        """Call it on the event loop."""
        self._loop = asyncio.get_running_loop()
        self._lookup = asyncio.create_task(self._look_up())
        self._tasks = [asyncio.create_task(c.run(self._gateway)) for c in self._clients]

    def take(self, order: Order) -> None:
        for id, client in zip(self.chargers, self._clients, strict=True):
            if order.kind == "scramble":
                client.repeats_until = order.until
            elif order.kind == "cut-off" and id in order.chargers:
                self._loop.call_soon_threadsafe(client.cut_off, order.until)
            elif order.kind == "reboot" and id in order.chargers:
                self._loop.call_soon_threadsafe(client.reboot, order.until)

    def frames(self) -> tuple[int, int]:
        if not self._clients:
            return 0, 0
        return asyncio.run_coroutine_threadsafe(self._frames(), self._loop).result()

    async def _frames(self) -> tuple[int, int]:
        # Count once the loop has run out of work, which spares the coordinator many turns.
        counts, before = (0, 0), None
        while counts != before:
            for _ in range(4):
                await asyncio.sleep(0)
            sent, handled = zip(*(client.frames() for client in self._clients), strict=True)
            before, counts = counts, (sum(sent), sum(handled))
        return counts

    async def _gateway(self, look_again: bool) -> str:
        """Each in turn, as a load balancer would choose."""
        if look_again and self._urls and self._lookup.done():
            # A real charger knows its address, and does not wait for the store.
            self._lookup = asyncio.create_task(self._look_up())
        while not self._urls:
            await asyncio.shield(self._lookup)
            if not self._urls and self._lookup.done():
                self._lookup = asyncio.create_task(self._look_up(LOOK_AGAIN_S))
        self._turn += 1
        return self._urls[self._turn % len(self._urls)]

    async def _look_up(self, after_s: float = 0.0) -> None:
        await asyncio.sleep(after_s)
        with suppress(*STORE_ERRORS):
            found = await asyncio.to_thread(self._context.store.gateways.urls)
            self._urls = sorted(set(found.values())) or self._urls

    def _state_need(self, bay: SimulatedBay, stay: Stay, session: str) -> None:
        """The driver's app says what the driver wants; OCPP 1.6 has no words for it."""
        event = Event(
            id=f"need-{session}",
            type="need",
            session=session,
            connector=bay.number,
            at=stay.arrival,
            need=stay.request,
        )
        payload = event.model_dump_json(exclude_unset=True).encode()
        self._context.publish(Message(topics.topic("chargers", bay.charger.id, "event"), payload))
