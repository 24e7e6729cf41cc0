"""Chargers: their state, and admitting, placing and removing them."""

from collections.abc import Sequence
from typing import Literal

from fastapi import APIRouter

from wattherd.app.chargers.access import ChargerAccess
from wattherd.app.chargers.removals import MEANING, How, Progress, Removals
from wattherd.domain.credentials import Access
from wattherd.domain.errors import InputError
from wattherd.domain.fleet import FleetChange
from wattherd.domain.grid import Charger
from wattherd.domain.model import Instant, Strict
from wattherd_console.api.common import (
    Page,
    Paging,
    Search,
    TheContext,
    View,
    area_of_node,
    matches,
    not_found,
)
from wattherd_console.charger_states import RANK, TROUBLES, Found, State
from wattherd_console.survey import charger_list

router = APIRouter(prefix="/chargers", tags=["chargers"])


class ChargerView(View):
    id: str
    state: State
    detail: str
    heard_at: Instant | None
    area: str | None
    charger: Charger | None
    """Its place and ratings; null while it waits to be admitted."""
    removal: Progress | None
    in_config_file: bool
    protocol: str
    model: str


class Admission(Strict):
    charger: Charger
    security_profile: Literal[0, 1, 2, 3] | None = None
    """For an OCPP charger. Null leaves its credentials as they are."""
    new_password: bool = False


class Admitted(View):
    warnings: list[str]
    ocpp_url: str | None = None
    password: str | None = None
    """Shown only now."""


@router.get("")
def list_chargers(
    context: TheContext,
    paging: Paging,
    state: State | Literal["trouble"] | None = None,
    area: str | None = None,
    q: Search = "",
) -> Page[ChargerView]:
    """Those that wait to be admitted or are in trouble come first."""
    fleet, wanted = context.fleet(), TROUBLES if state == "trouble" else (state,)

    def placed(id: str) -> Charger | None:
        return fleet.area_of[id].chargers[id] if id in fleet.area_of else None

    rows = [
        (id, found)
        for id, found in charger_list(context, None if area is None else [area]).items()
        if (state is None or found[0] in wanted)
        and (not q or matches(q, id, charger.node if (charger := placed(id)) else None))
    ]
    # The healthy ones keep their places as they start and pause.
    rows.sort(key=lambda row: (min(RANK[row[1][0]], len(TROUBLES)), row[0]))

    def view(page: Sequence[tuple[str, Found]]) -> list[ChargerView]:
        stations = context.store.stations.get([id for id, _ in page])
        declared = {charger.id for charger in context.settings.chargers}
        progress = Removals(context.store).progress
        removed = {
            id: progress(fleet.area_of[id], charger)
            for id, _ in page
            if (charger := placed(id)) and charger.removal
        }
        return [
            ChargerView(
                id=id,
                state=found,
                detail=MEANING[removed[id]] if id in removed else detail,
                removal=removed.get(id),
                heard_at=heard_at,
                area=fleet.area_of[id].id if id in fleet.area_of else None,
                charger=placed(id),
                in_config_file=id in declared,
                protocol=station.record.protocol,
                model=f"{station.record.vendor} {station.record.model}".strip(),
            )
            for (id, (found, detail, heard_at)), station in zip(page, stations, strict=True)
        ]

    return paging.of(rows, view)


@router.post("")
def admit_charger(context: TheContext, admission: Admission, dry_run: bool = False) -> Admitted:
    """Admit a charger, or replace its place and ratings. Refused if the safety rule would break."""
    charger, before = admission.charger, context.fleet().area_of.get(admission.charger.id)
    area = area_of_node(context, charger.node)
    known = before and before.chargers[charger.id].model_copy(update={"removal": None})
    changed = [] if known == area.supplying(charger) else [charger]
    change = FleetChange(chargers=changed, removals={charger.id: None})
    reviews = context.store.fleet.change(change, dry_run=dry_run)
    admitted = Admitted(warnings=[warning for review in reviews for warning in review.warnings])
    if admission.security_profile is not None or admission.new_password:
        gate = ChargerAccess(context.store)
        access = context.store.credentials.get(charger.id) or Access()
        if admission.security_profile is not None:
            access.security_profile = admission.security_profile
        admitted.ocpp_url = gate.url(charger.id, access)
        admitted.warnings += gate.warnings(access, admitted.ocpp_url)
        if not dry_run:
            admitted.password = access.ensure_password(renew=admission.new_password)
            gate.grant(charger.id, access)
    if not dry_run:
        context.announce(area.id, "changed")
    return admitted


@router.delete("/{id:path}", status_code=204)
def remove_charger(context: TheContext, id: str, how: How = "shut") -> None:
    """Shut it, hand it back with none of our profiles, or say that it has left the fuse."""
    if (area := context.fleet().area_of.get(id)) is None:
        raise not_found("charger", id)
    if how == "gone" and any(charger.id == id for charger in context.settings.chargers):
        raise InputError(f"charger {id!r} is in the config file; change it there")
    Removals(context.store).remove(id, how)
    context.announce(area.id, "changed")
