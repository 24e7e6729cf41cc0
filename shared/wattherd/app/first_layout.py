"""The layout of a system that has recorded none, as far as its sessions and statements show it."""

from datetime import date, timedelta

from wattherd.app.ports import Store
from wattherd.domain.errors import InputError
from wattherd.domain.fleet import Fleet
from wattherd.domain.time import local_instant
from wattherd.settlement.layout import Layout, Membership, Place
from wattherd.settlement.metering import rating_kw


def inferred_layout(store: Store) -> Layout:
    """What had already left the config when the ledger last ran is left out."""
    days = {id: store.ledger.days(id) for id in store.terms.stored_portfolios()}
    # The ledger settles today for every portfolio, each in its own zone.
    last_day = max((day for each in days.values() for day in each), default=date(1970, 1, 2))
    lately = last_day - timedelta(days=1)
    portfolios = tuple(id for id, each in days.items() if each and each[-1] >= lately)
    settled_in: dict[str, str] = {}
    for day, id in sorted((day, each) for each in portfolios for day in days[each]):
        if statement := store.ledger.statement(id, day):
            settled_in |= {line.area: id for line in statement.sessions}
    try:
        fleet = store.fleet.load()
    except InputError:
        fleet = Fleet({})
    ours, since = Layout.of(store.settings, fleet), local_instant(lately, "UTC")
    known = ours.current_areas | settled_in

    areas, chargers, heard_at = {}, {}, dict[str, float]()
    for area in store.terms.stored_areas():
        live = store.live_area(area)
        live.refresh()
        if area not in known and all(r.heard.at < since for r in live.connectors.values()):
            continue
        areas[area] = (Membership(portfolio=known.get(area, store.settings.portfolios[0].id)),)
        for report in live.connectors.values():
            id, at = report.heard.charger, report.heard.at
            has_left = fleet.former_area.get(id) == area or (report.session and at < since)
            if not has_left and at >= heard_at.get(id, 0.0):
                unknown = Place(area=area, node=area, connectors=1, rated_kw=rating_kw(None))
                chargers[id], heard_at[id] = (ours.place_at(id, area, at) or unknown,), at
    return Layout(areas=areas, chargers=chargers, portfolios=portfolios)
