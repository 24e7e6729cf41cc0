"""Plays a day through the real services on a stepped clock, and reads the ledger."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.grid import profile_at
from wattherd.domain.needs import LiveSession
from wattherd.domain.series import Series
from wattherd.domain.settings import Settings
from wattherd.domain.time import DAY, HOUR, MINUTE, Slots, local_day, local_instant
from wattherd.files.write import write_prices, write_sessions
from wattherd.local.launcher import Stack, launch
from wattherd.runtime.config import write_settings
from wattherd.settlement.statement import Statement, whole_sessions
from wattherd.simulation.demo.demo_day import AREA, DemoDay, on_arrival_kw
from wattherd.simulation.lockstep import LockstepCoordinator
from wattherd.simulation.meters import SimulatedMeters
from wattherd.storage.store import LiveStore

STEP_S = 5 * MINUTE
QUIET_STEP_S = 30 * MINUTE
"""Before the first car, and once the last is charged."""
BUSY_HOURS = 33
# Commands must last from one step to the next, so the timing is slower than on the wall clock.
STEPPED_CONTROL = {"renew_before_s": 310, "start_wait_s": 2700, "command_lifetime_s": 2700}
IN_TURN = ("simulator", "gateway", "ingest", "forecaster", "optimizer", "dispatcher", "ledger")


@dataclass(frozen=True)
class DemoProgress:
    now: float
    fraction: float
    cars: int
    charging_kw: float


@dataclass(frozen=True, eq=False)
class Strategy:
    kw: Floats
    kwh: float
    cost: float
    peak_kw: float
    exceeded_kwh: float

    @property
    def cost_per_mwh(self) -> float | None:
        return 1000 * self.cost / self.kwh if self.kwh else None


@dataclass(frozen=True, eq=False)
class DemoOutcome:
    slots: Slots
    sessions: int
    requested_kwh: float
    shortfall_kwh: float
    metered_kwh: float
    metered_cost: float
    """These two are by the simulated meters and the day-ahead price, to check the ledger."""
    bid_kwh: float
    penalty: float
    position_kw: Floats
    price: Floats
    currency: str
    wattherd: Strategy
    direct: Strategy

    @property
    def saving_text(self) -> str:
        ours, direct = self.wattherd.cost_per_mwh, self.direct.cost_per_mwh
        return f"{(direct - ours) / abs(direct):.1%}" if ours is not None and direct else "–"

    def comparison(self) -> tuple[list[str], list[list[str]]]:
        both = (self.wattherd, self.direct)
        return ["", "Wattherd", "On arrival"], [
            ["Energy, kWh", *(f"{s.kwh:,.1f}" for s in both)],
            [f"Cost, {self.currency}", *(f"{s.cost:,.2f}" for s in both)],
            [f"Cost, {self.currency}/MWh", *(f"{s.cost_per_mwh or 0:,.2f}" for s in both)],
            ["Peak load, kW", *(f"{s.peak_kw:,.1f}" for s in both)],
            ["Over the limit, kWh", *(f"{s.exceeded_kwh:,.1f}" for s in both)],
        ]


class Demo:
    """`folder` takes the config, the input files and the logs."""

    shows_flexibility = False

    def __init__(self, played: DemoDay, folder: Path, protocol: str = "mqtt") -> None:
        self.played, self._folder = played, folder
        self.config = folder / "wattherd.toml"
        self.services = [name for name in IN_TURN if name != "gateway" or protocol != "mqtt"]
        table = self._table(protocol)
        self._portfolio = portfolio = Settings.model_validate(table).portfolios[0]
        self._first_day = local_day(played.slots.start, portfolio.timezone)
        self._last_day = local_day(played.slots.end, portfolio.timezone)
        self._start = portfolio.bid_time(self._first_day) // HOUR * HOUR
        clock = {"kind": "stepped", "start": self._start}
        self.settings = Settings.model_validate(table | {"clock": clock})

    def run(self, watch: Callable[[DemoProgress], None] = lambda moment: None) -> DemoOutcome:
        write_sessions(self._folder / "sessions.csv", self.played.cars)
        write_prices(
            self._folder / "prices.csv", self.played.prices.between(self._start, self._end + DAY)
        )
        write_settings(self.settings, self.config)
        with launch(self.config, throwaway=True) as stack, stack.store(self.settings) as store:
            self._remember_the_past(store)
            stack.start(self.services)
            self._play(stack, store, watch)
            days = range((self._last_day - self._first_day).days + 1)
            ledger, id = store.ledger, self._portfolio.id
            settled = [ledger.statement(id, self._first_day + timedelta(days=n)) for n in days]
        meters = SimulatedMeters.read(self._folder / "state")
        return _outcome(self.played, list(filter(None, settled)), meters)

    @property
    def _end(self) -> float:
        return local_instant(self._last_day + timedelta(days=1), self._portfolio.timezone)

    def _table(self, protocol: str) -> dict[str, Any]:
        played = self.played
        day = Slots.of_day(played.day, played.timezone)
        return {
            "timezone": played.timezone,
            "servers": {"admit_any_charger": True},
            "simulator": {"sessions": "sessions.csv", "prices": "prices.csv", "protocol": protocol},
            "control": STEPPED_CONTROL,
            "planning": {"flexibility": self.shows_flexibility},
            "forecast": {"arrivals_from": day.start, "arrivals_until": day.end},
            "portfolios": [
                {"timezone": played.market_timezone, "currency": played.prices.currency}
            ],
            "nodes": [played.area],
            "chargers": played.chargers,
        }

    def _remember_the_past(self, store: LiveStore) -> None:
        """The forecaster uses only the sessions that have ended by its clock."""
        store.history.put(AREA, self.played.history)
        today = local_day(self._start, self._portfolio.timezone)
        known_until = local_instant(today + timedelta(days=1), self._portfolio.timezone)
        past = self.played.prices.between(-np.inf, known_until)
        store.prices.put(self._portfolio.id, past)

    def _play(self, stack: Stack, store: LiveStore, watch: Callable[[DemoProgress], None]) -> None:
        arrivals, live = self.played.cars.arrival, store.live_area(AREA)
        # The ledger closes the last day an hour after it.
        now, end = self._start, self._end + HOUR
        busy_from, busy_until = arrivals.min() - HOUR, self.played.slots.start + BUSY_HOURS * HOUR
        with closing(
            LockstepCoordinator(stack.mqtt_url, self.services, stack.check)
        ) as coordinator:
            while now <= end:
                coordinator.advance(now)
                live.refresh()
                cars = live.sessions
                done = float(np.interp(now, [busy_from, busy_until, end + DAY], [0, 0.95, 1]))
                watch(DemoProgress(now, done, len(cars), sum(car.power_kw or 0.0 for car in cars)))
                quiet = now < busy_from or (now > arrivals.max() and all(map(_is_done, cars)))
                now += QUIET_STEP_S if quiet and not now % QUIET_STEP_S else STEP_S


def _is_done(car: LiveSession) -> bool:
    return car.full or car.delivered_kwh > (car.request.energy_kwh or 0.0) - 0.01


def _outcome(played: DemoDay, settled: list[Statement], meters: SimulatedMeters) -> DemoOutcome:
    slots, cars = played.slots, played.cars
    lines = [line for statement in settled for line in statement.intervals]
    start, end = np.array([(line.start, line.end) for line in lines]).T

    def on_slots(kwh: list[float]) -> Floats:
        return np.nan_to_num(Series(start, end, kwh / (end - start) * HOUR).mean_on(slots))

    booked = {line.session.partition(":")[0]: line for line in whole_sessions(settled).values()}
    booked_kwh = np.array([booked[s].energy_kwh if s in booked else 0.0 for s in cars.station])
    price = played.prices.mean_on(slots)
    minutes = Slots.covering(slots.start, slots.end, MINUTE)
    minute_kwh = np.array([meters.minute_kwh.get(int(t // MINUTE), 0.0) for t in minutes.starts])
    minute_price = played.prices.mean_on(minutes)
    direct_kw = on_arrival_kw(cars, slots)
    whole_kw = direct_kw + profile_at(played.area.base_load_kw, slots.starts, played.timezone)
    limit_kw = np.inf if played.area.limit_kw is None else played.area.limit_kw
    return DemoOutcome(
        slots=slots,
        sessions=len(booked),
        requested_kwh=float(cars.energy_kwh.sum()),
        shortfall_kwh=float(np.maximum(cars.energy_kwh - booked_kwh, 0).sum()),
        metered_kwh=sum(meters.session_kwh.values()),
        metered_cost=float(np.nansum(minute_kwh * minute_price) / 1000),
        bid_kwh=sum(line.position_kwh for line in lines),
        penalty=float(sum(statement.totals.penalty for statement in settled)),
        position_kw=on_slots([line.position_kwh for line in lines]),
        price=price,
        currency=played.prices.currency,
        wattherd=Strategy(
            kw=on_slots([line.metered_kwh for line in lines]),
            kwh=float(booked_kwh.sum()),
            cost=float(sum(statement.totals.cost for statement in settled)),
            peak_kw=meters.peak_kw[AREA],
            exceeded_kwh=meters.exceeded_kwh,
        ),
        direct=Strategy(
            kw=direct_kw,
            kwh=float(direct_kw.sum() * slots.hours),
            cost=float(np.nansum(direct_kw * price) * slots.hours / 1000),
            peak_kw=float(whole_kw.max()),
            exceeded_kwh=float(np.clip(whole_kw - limit_kw, 0, direct_kw).sum() * slots.hours),
        ),
    )
