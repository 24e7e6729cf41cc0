"""Refuses a config that would lose, double or relabel what the store holds."""

from collections.abc import Iterator
from datetime import date, timedelta
from shlex import quote
from typing import NamedTuple

import numpy as np

from wattherd.app.first_layout import inferred_layout
from wattherd.app.ports import Store
from wattherd.app.terms import last_used, sessions_of
from wattherd.domain.errors import InputError, RefusedEditError
from wattherd.domain.fleet import Fleet
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import DAY, local_day, to_wall
from wattherd.messaging.payloads import SETTLE_DAYS
from wattherd.settlement.layout import Layout
from wattherd.settlement.renames import Rename

_MOST_NAMES = 10
_NEW_PORTFOLIO = (
    "Put it back, add a portfolio with a new id and the new {key}, and name that one in each "
    "area's `portfolio`. New sessions then go to it, and the old one keeps its days and bills"
)


class _Edit(NamedTuple):
    store: Store
    before: Layout
    after: Layout
    now: float
    thorough: bool

    def last_used(self, portfolio: str) -> date | None:
        return last_used(self.store, self.before, portfolio, with_positions=self.thorough)


def check_edits(store: Store, now: float, *, thorough: bool = True) -> None:
    if found := refusals(store, now, thorough=thorough):
        raise RefusedEditError(found)


def refusals(store: Store, now: float, *, thorough: bool = True) -> list[str]:
    """Each says what is wrong and what to do instead.

    Most services may not read the archive, prices, positions or history. Only a `thorough` check
    uses those, and works before a ledger has recorded the layout.
    """
    if rename := store.terms.renaming():
        return [f"a rename is not finished; run `{command_for(rename)}` again"]
    before = store.terms.layout() or (inferred_layout(store) if thorough else None)
    if before is None:
        return []
    try:
        fleet = store.fleet.load()
    except InputError as error:
        return [_stranded(store, before, error)]
    edit = _Edit(store, before, Layout.of(store.settings, fleet), now, thorough)
    # A rename explains the other differences, so it is the only advice.
    return [*_lost_portfolios(edit), *_renamed_areas(edit)] or [
        *(
            found
            for portfolio in store.settings.portfolios
            for found in _relabelled(edit, portfolio)
        ),
        *_homeless_areas(store, fleet),
        *_interrupted_sessions(store, before, edit.after),
        *(_moved_archive(store, before) if thorough else ()),
    ]


def command_for(rename: Rename) -> str:
    dashes = "-- " if "-" in (rename.old[0], rename.new[0]) else ""
    return f"wattherd rename {rename.kind} {dashes}{quote(rename.old)} {quote(rename.new)}"


def _stranded(store: Store, before: Layout, error: InputError) -> str:
    """The file lacks a node that something in the register hangs on."""
    nodes, register = store.settings.nodes, store.fleet.register()
    gone = before.current_areas.keys() - {node.id for node in (*nodes, *register.nodes)}
    gone &= {*(node.parent for node in register.nodes), *(c.node for c in register.chargers)}
    new = [node.id for node in nodes if node.parent is None and node.id not in before.areas]
    text = f"{error.cause}, and was added while running. "
    if gone and new:
        command = command_for(Rename(kind="area", old=min(gone), new=new[0]))
        text += f"If that area is now called {new[0]!r}, stop Wattherd and run `{command}`. "
    return f"{text}To give the node up, put it back, and first move or remove what is on it"


def _lost_portfolios(edit: _Edit) -> Iterator[str]:
    store, before, after, now, _ = edit
    new = [id for id in after.portfolios if id not in before.portfolios]
    for id in sorted({*before.portfolios, *before.current_areas.values()} - {*after.portfolios}):
        if (used := edit.last_used(id)) is None:
            continue
        went_to = {after.portfolio_at(area, now) for area in before.areas_ever_in(id)}
        free = used + timedelta(SETTLE_DAYS)
        if free > local_day(now, "UTC"):
            keep = f"until {free}, and close its months by then"
        elif went_to.intersection(new) or any(sessions_of(store, before, id)):
            keep = "for one more start, and close its months then"
        else:
            continue
        text = f"portfolio {id!r} is not in the file, and has energy up to {used}. "
        if heir := next((each for each in new if each in went_to), new[0] if new else None):
            rename = Rename(kind="portfolio", old=id, new=heir)
            text += f"If it is now called {heir!r}, stop Wattherd and run `{command_for(rename)}`. "
        yield f"{text}To give it up, keep its [[portfolios]] table, with no area, {keep}"


def _renamed_areas(edit: _Edit) -> Iterator[str]:
    """An area that is gone, whose chargers are in one that is new."""
    store, before, after, _, thorough = edit
    gone = before.current_areas.keys() - after.areas.keys() - store.fleet.load().nodes.keys()
    moved_to, heirs = after.current_chargers, dict[str, str]()
    for charger, place in before.current_chargers.items():
        if place.area in gone and (to := moved_to.get(charger)) and to.area not in before.areas:
            heirs.setdefault(place.area, to.area)
    for old, new in heirs.items():
        used = edit.last_used(before.areas[old][-1].portfolio)
        if used or (thorough and store.history.newest_arrival(old)):
            command = command_for(Rename(kind="area", old=old, new=new))
            yield (
                f"area {old!r} is not in the file, and its chargers are in the new area {new!r}. "
                f"To take its sessions, peaks and history along, stop Wattherd and run `{command}`"
            )


def _homeless_areas(store: Store, fleet: Fleet) -> Iterator[str]:
    known = {None, *(portfolio.id for portfolio in store.settings.portfolios)}
    for id, area in fleet.areas.items():
        if area.root.portfolio not in known:
            yield (
                f"area {id!r} is in portfolio {area.root.portfolio!r}, which is not in the file. "
                f"Put that back, and first run `wattherd sites add {quote(id)} --portfolio OTHER`"
            )


def _relabelled(edit: _Edit, portfolio: Portfolio) -> Iterator[str]:
    store, now, id = edit.store, edit.now, portfolio.id
    kept = store.terms.on(id, max(store.terms.starts(id), default=local_day(now, "UTC")))
    if kept:
        currency, zone = kept.portfolio.currency, kept.portfolio.timezone
        moved = not _same_clock(zone, portfolio.timezone, now)
    elif not edit.thorough:
        return
    else:
        statements = (store.ledger.statement(id, day) for day in store.ledger.days(id)[::-1])
        if not (last := next((each for each in statements if each and each.intervals), None)):
            return
        currency, zone = last.totals.currency, "another time zone"
        moved = last.intervals[0].start != portfolio.settlement_slots(last.totals.day).start
    if not moved and currency == portfolio.currency:
        return
    used = edit.last_used(id) is not None
    if moved and used:
        yield (
            f"portfolio {id!r} has days in {zone}; in {portfolio.timezone}, hours would be lost "
            f"or counted twice. {_NEW_PORTFOLIO.format(key='timezone')}"
        )
    if currency != portfolio.currency and used:
        yield (
            f"portfolio {id!r} has amounts in {currency}, which would be added to "
            f"{portfolio.currency}. {_NEW_PORTFOLIO.format(key='currency')}"
        )
    elif currency != portfolio.currency and (
        len(store.ledger.totals(id)) > 1 or (edit.thorough and store.prices.version(id))
    ):
        yield (
            f"portfolio {id!r} has prices or days in {currency}, which would pass for "
            f"{portfolio.currency}. It has no energy yet, so give it a new `id` as well"
        )


def _same_clock(one: str, other: str, now: float) -> bool:
    if one == other:
        return True
    instants = np.arange(now - 400 * DAY, now + 400 * DAY, DAY / 4)
    return bool((to_wall(instants, one) == to_wall(instants, other)).all())


def _interrupted_sessions(store: Store, before: Layout, after: Layout) -> Iterator[str]:
    """The rest of such a session would be refused, or be booked somewhere else."""
    was, now_at = before.current_chargers, after.current_chargers
    portfolios = after.current_areas
    moved = {id for id, p in before.current_areas.items() if portfolios.get(id, p) != p}
    touched = {place.area for id, place in was.items() if now_at.get(id) != place}
    for area in sorted(moved | touched):
        live = store.live_area(area)
        live.refresh()
        sessions = [s for s in live.sessions if s.charger in was and was[s.charger].area == area]
        cut_off = {
            session.charger
            for session in sessions
            if (place := now_at.get(session.charger)) is None
            or place.area != area
            or place.connectors < session.connector
        }
        for id in sorted(cut_off):
            yield (
                f"a session is open at charger {id!r}, which the file no longer has in area "
                f"{area!r} with that connector. Put it back until the session has ended. If it "
                f"is dead, put it back and run `wattherd chargers remove {quote(id)} --gone`"
            )
        if area in moved and (busy := sorted({each.charger for each in sessions} - cut_off)):
            yield (
                f"area {area!r} would leave portfolio {before.current_areas[area]!r} while "
                f"sessions are open at {', '.join(busy[:_MOST_NAMES])}. Move it when they have "
                "ended. End a dead charger's with `wattherd chargers remove ID --gone`"
            )


def _moved_archive(store: Store, before: Layout) -> Iterator[str]:
    folder = store.settings.archive_folder
    if before.archive == str(folder) or store.archive.is_known_incomplete():
        return
    for id in (portfolio.id for portfolio in store.settings.portfolios):
        # In this order, a day that moves to the archive meanwhile is still found.
        used = {t.day for t in store.ledger.totals(id) if t.import_kwh or t.export_kwh or t.cost}
        if missing := sorted(used - {*store.ledger.days(id)} - {*store.archive.days(id)}):
            yield (
                f"{folder} lacks the archived days of portfolio {id!r} from {missing[0]} to "
                f"{missing[-1]}. Move the contents of {before.archive or 'the old archive'} there. "
                f"If they are lost for good, make the empty file {folder / 'incomplete'}"
            )
