"""Runs one night of faults, and judges it."""

import sqlite3
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from wattherd.domain.grid_events import GridEvent
from wattherd.domain.settings import Settings
from wattherd.domain.time import HOUR
from wattherd.files.write import write_sessions
from wattherd.local.launcher import SERVERS, Stack, launch
from wattherd.local.supervisor import services_of
from wattherd.runtime.config import load_settings, write_settings
from wattherd.settlement.statement import whole_sessions
from wattherd.simulation.drill import stalling
from wattherd.simulation.drill.faults import Fault, FaultInjector
from wattherd.simulation.drill.ledger_check import LedgerCheck, count_resendings
from wattherd.simulation.drill.observer import PATIENCE_S, Observer
from wattherd.simulation.drill.orders import Order
from wattherd.simulation.drill.stage import AREAS, NODES, PORTFOLIO, SPEED, Season, Stage, chargers
from wattherd.simulation.meters import FILE, SimulatedMeters
from wattherd.storage.store import LiveStore

REPLICATED = ("ingest", "optimizer", "dispatcher")
USUAL_FAULT_S = 4.0
START_UP_S = 20.0
FILLING_S = 5.0
EVERY_NTH_IS_DOUBLE = 5


@dataclass(frozen=True)
class Night:
    recoveries_s: list[tuple[str, float]]
    """Each fault, and how long after its end control was back."""
    meters: SimulatedMeters
    ledger: LedgerCheck
    bids_resent: int
    bids_misnumbered: int
    crossed_the_change: bool
    without_database_s: float
    """How long control took to come back after a restart with the database down."""


def run_night(
    folder: Path, season: Season, faults: int, seed: int, tell: Callable[[int, str], None]
) -> Night:
    """`tell` gets the number of faults done, and what is happening."""
    rng = np.random.default_rng(seed)
    stage = Stage.set(season, START_UP_S + faults * USUAL_FAULT_S / 2)
    write_sessions(folder / "sessions.csv", stage.sessions(rng))
    config = folder / "wattherd.toml"
    write_settings(Settings.model_validate(stage.config(time.time())), config)
    settings = load_settings(config)
    tell(0, f"starting the {season} night")
    with launch(config, quiet=True) as stack, stack.store(settings) as store:
        history, area_of = stage.history(rng), {n["id"]: n.get("parent", n["id"]) for n in NODES}
        for area in AREAS:
            here = np.array([area_of[site] == area for site in history.site])
            store.history.put(area, history.take(here))
        with closing(Observer(stack, store)) as observer:
            observer.expect("its own broker", lambda: observer.connected)
            stack.modules["optimizer"] = stalling.__name__
            stack.start([*services_of(settings), *(f"{name}#2" for name in REPLICATED)])
            began = observer.clock.now()
            caps = _let_the_cars_in(stage, observer)
            recoveries_s = _inject_faults(
                FaultInjector(stack, observer, seed), faults, stack, observer, caps, tell
            )
            tell(faults, "charging without the database")
            without_database_s = _restart_without_database(stack, settings, observer, caps)
            tell(faults, "waiting for the ledger")
            observer.wait((stage.change + HOUR / 4 - observer.clock.now()) / SPEED)
            meters, checked = _check_the_ledger(store, observer)
            stack.check()
            resent, misnumbered = count_resendings(observer.bids)
    crossed = began < stage.change
    return Night(recoveries_s, meters, checked, resent, misnumbered, crossed, without_database_s)


def _let_the_cars_in(stage: Stage, observer: Observer) -> GridEvent:
    """Returns the grid operator's caps, which hold from now on."""
    # No rule can bind a charger before its first command, so the cars wait for that.
    ids = {charger.id for charger in chargers()}
    observer.expect("every charger to take a command", lambda: observer.obedient >= ids)
    caps = stage.caps(observer.clock.now())
    observer.expect("the caps to be accepted", lambda: observer.send_caps(caps, PATIENCE_S))
    observer.order(Order(kind="open", until=observer.clock.now(), caps=caps))
    observer.await_control(caps)
    observer.wait(FILLING_S)
    return caps


def _inject_faults(
    injector: FaultInjector,
    faults: int,
    stack: Stack,
    observer: Observer,
    caps: GridEvent,
    tell: Callable[[int, str], None],
) -> list[tuple[str, float]]:
    recoveries_s: list[tuple[str, float]] = []
    waiting = list(islice(injector.faults(), faults))
    while waiting:
        now = _next_together(waiting, len(recoveries_s))
        tell(len(recoveries_s), " and ".join(fault.name for fault in now))
        # Servers are entered last and so come back first, since services wait for them.
        now.sort(
            key=lambda fault: (not fault.waits_for_effect, not fault.parts.isdisjoint(SERVERS))
        )
        seconds = max(fault.seconds for fault in now)
        injector.reboot_some_within(seconds)
        with ExitStack() as broken:
            for fault in now:
                broken.enter_context(fault.during())
            observer.wait(seconds)
        took_s = observer.await_control(caps)
        recoveries_s += [(fault.name, took_s) for fault in now]
        stack.check()
    return recoveries_s


def _restart_without_database(
    stack: Stack, settings: Settings, observer: Observer, caps: GridEvent
) -> float:
    """An exclusive lock makes every use of the database hang, which is worse than a refusal."""
    with closing(sqlite3.connect(str(settings.servers.database_file), PATIENCE_S)) as database:
        database.execute("BEGIN EXCLUSIVE")
        stack.start(["gateway", "ingest", "dispatcher", "optimizer"])
        took_s = observer.await_control(caps, with_console=False)
    return max(took_s, observer.await_control(caps))


def _next_together(waiting: list[Fault], done: int) -> list[Fault]:
    together = [waiting.pop(0)]
    due = done % EVERY_NTH_IS_DOUBLE == EVERY_NTH_IS_DOUBLE - 2
    if due and waiting and not waiting[0].parts & together[0].parts:
        together.append(waiting.pop(0))
    return together


def _check_the_ledger(store: LiveStore, observer: Observer) -> tuple[SimulatedMeters, LedgerCheck]:
    """Sends every car home, and gives the ledger time to hear of it."""
    state = store.settings.servers.state_dir
    observer.order(Order(kind="close", until=observer.clock.now()))
    observer.expect("the simulator's meters", (state / FILE).exists)
    meters = SimulatedMeters.read(state)
    ledger, archive = store.ledger, store.archive
    deadline = time.monotonic() + PATIENCE_S
    while True:
        observer.ask_to_settle()
        observer.wait(1.0)
        days = {day: ledger.statement(PORTFOLIO, day) for day in ledger.days(PORTFOLIO)}
        for day in archive.days(PORTFOLIO):
            if not days.get(day) and (stored := archive.read(PORTFOLIO, day)):
                days[day] = stored[0]
        booked = whole_sessions(list(filter(None, days.values())))
        booked_kwh = {id: line.energy_kwh for id, line in booked.items()}
        checked = LedgerCheck.compare(meters.session_kwh | observer.late_kwh, booked_kwh)
        if checked.agree or time.monotonic() > deadline:
            return meters, checked
