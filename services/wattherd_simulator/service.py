"""Chargers, cars and drivers. They see only what a real charger sees."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta
from math import inf

from wattherd.domain.errors import InputError
from wattherd.domain.grid import build_areas
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings.simulator import SimulatorSettings
from wattherd.domain.time import local_day
from wattherd.files.prices import read_prices
from wattherd.files.sessions import read_sessions
from wattherd.messaging import topics
from wattherd.messaging.message import Message
from wattherd.runtime.service import Context, Service
from wattherd.runtime.units import JOULES_PER_KWH
from wattherd.simulation import synthetic
from wattherd.simulation.drill.orders import ORDERS_TOPIC, Order
from wattherd.simulation.meters import SimulatedMeters
from wattherd_simulator.bays import SimulatedBay
from wattherd_simulator.buildings import meter_reading
from wattherd_simulator.exchange import Exchange
from wattherd_simulator.fault_injector import OrderedFaults
from wattherd_simulator.firmware import Firmware
from wattherd_simulator.native import NativeCharger
from wattherd_simulator.ocpp.fleet import OcppChargers
from wattherd_simulator.world import World

METER_INTERVAL_S = 1.0


class Simulator(Service):
    subscriptions = (
        topics.every("chargers", "command"),
        topics.every("chargers", "receipt"),
        ORDERS_TOPIC,
    )

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        settings = context.settings
        self._played = played = settings.simulator or SimulatorSettings()
        areas = build_areas(settings.nodes, settings.chargers, settings.timezone)
        supplied = {id: each for area in areas.values() for id, each in area.chargers.items()}
        bays = {
            charger.id: [
                SimulatedBay(supplied[charger.id], n) for n in range(1, charger.connectors + 1)
            ]
            for charger in settings.chargers
        }
        self._ocpp = OcppChargers(context, bays, played.protocol)
        native = {id: own for id, own in bays.items() if id not in self._ocpp.chargers}
        self._faults = OrderedFaults(context.publish, played.seed)
        self._native = {id: NativeCharger(own, self._faults.send) for id, own in native.items()}
        self._firmware: dict[str, Firmware] = {**self._native, **self._ocpp.chargers}
        tick_s = context.clock.pacing.simulated_tick_s or settings.control.guard_s / 2
        self._meters = [
            (meter, area)
            for meter in settings.meters
            for area in areas.values()
            if meter.node in area.nodes and not (meter.mqtt or meter.modbus)
        ]
        self._metered_at = -inf
        buildings = {meter.node for meter, _ in self._meters}
        self._world = World(list(areas.values()), bays, self._firmware, tick_s, buildings)
        self._world.opens_at = inf if played.waits_for_drill else -inf
        self._day: date | None = None
        if played.sessions:
            self._world.expect(self._replayed(read_sessions([played.sessions]).data))
        prices = read_prices([played.prices]).data if played.prices else None
        repeat_s = context.clock.pacing.price_repeat_s * context.clock.speed
        self._exchanges = [
            Exchange(portfolio, prices, played.seed, repeat_s, by_the_hour=played.waits_for_drill)
            for portfolio in settings.portfolios
        ]
        context.registry.gauge(
            "simulator_limit_exceeded_joules",
            "Energy that the simulated meters saw above a hard limit",
        ).set_function(lambda: JOULES_PER_KWH * sum(m.exceeded_kwh for m in self._world.monitors))

    def step(self, now: float, inbox: Sequence[Message]) -> list[Message]:
        if not self._played.sessions:
            self._invent_drivers(now)
        self._world.advance(now)
        for received in inbox:
            if received.topic == ORDERS_TOPIC and self._played.waits_for_drill:
                self._obey(Order.model_validate_json(received.payload), now)
        for received in self._faults.deliver([m for m in inbox if m.topic != ORDERS_TOPIC], now):
            _, charger, kind = topics.parse(received.topic)
            if charger in self._native:
                self._native[charger].receive(kind, received.payload, now)
        for firmware in self._firmware.values():
            firmware.report(now)
        if now - self._metered_at >= METER_INTERVAL_S and not self._faults.is_on("no-meter"):
            self._metered_at = now
            for meter, area in self._meters:
                self.context.publish(meter_reading(meter, area, self._world.occupied, now))
        exchanges = [] if self._faults.is_on("no-prices") else self._exchanges
        return [message for exchange in exchanges for message in exchange.publish(now)]

    async def start_background(self) -> dict[str, str]:
        self._ocpp.connect()
        return {}

    def frames(self) -> tuple[int, int]:
        return self._ocpp.frames()

    def close(self) -> None:
        self._send_everyone_home(self.context.clock.now())

    def _obey(self, order: Order, now: float) -> None:
        self._faults.take(order)
        self._ocpp.take(order)
        if order.caps:
            self._world.judge_caps(order.caps)
        if order.kind == "open":
            self._world.opens_at = now
        if order.kind == "close":
            self._send_everyone_home(now)

    def _send_everyone_home(self, now: float) -> None:
        self._world.close(now)
        for firmware in self._firmware.values():
            firmware.report(now)
        if self._played.sessions:
            world = self._world
            log = SimulatedMeters.of(
                world.monitors, world.delivered_kwh, [monitor for monitor, _ in world.capped]
            )
            log.write(self.context.settings.servers.state_dir)

    def _replayed(self, sessions: Sessions) -> Sessions:
        if strangers := sorted(set(sessions.station) - self._firmware.keys()):
            raise InputError(
                f"the station {strangers[0]!r} is not a charger in the config file",
                file=self._played.sessions,
            )
        return sessions

    def _invent_drivers(self, now: float) -> None:
        settings = self.context.settings
        today = local_day(now, settings.timezone)
        if today != self._day and settings.chargers:
            # Some of yesterday's cars are still there at the start.
            days = (today,) if self._day else (today - timedelta(days=1), today)
            self._day = today
            self._world.forget_past()
            for day in days:
                cars = synthetic.drivers(
                    settings.chargers, day, settings.timezone, settings.products, self._played.seed
                )
                # A restart must not reuse the names of the sessions that it ended.
                self._world.expect(replace(cars, id=cars.id + f"-{now:.0f}"))
