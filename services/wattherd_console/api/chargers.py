"""Chargers: their state, and admitting, placing and removing them."""

from collections.abc import Sequence
from typing import Literal

from fastapi import APIRouter

from wattherd.app.area.chargers import RANK, TROUBLES, Found, State
from wattherd.app.chargers import removals
from wattherd.app.chargers.admission import ChargerChanges, Login
from wattherd.app.chargers.removals import MEANING, How, Progress
from wattherd.domain.etags import check_unchanged, etag_of
from wattherd.domain.grid import Charger
from wattherd.domain.ids import trimmed
from wattherd.domain.model import Instant, Strict, View
from wattherd_console.api.common import (
    Page,
    Paging,
    Scope,
    Search,
    Seen,
    TheActor,
    TheContext,
    matches,
)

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
    security_profile: int | None
    """Null if it has no OCPP login."""
    etag: str
    """For `If-Match`. Empty while it waits to be admitted."""


class NewLogin(Strict):
    security_profile: Literal[0, 1, 2, 3] | None = None
    """For an OCPP charger. Null leaves its credentials as they are."""
    new_password: bool = False


class Admission(NewLogin):
    charger: Charger


class Admitted(View):
    warnings: list[str]
    ocpp_url: str | None = None
    password: str | None = None
    """Shown only now."""


@router.get("")
def list_chargers(
    context: TheContext,
    paging: Paging,
    scope: Scope,
    state: State | Literal["trouble"] | None = None,
    q: Search = "",
) -> Page[ChargerView]:
    """Those that wait to be admitted or are in trouble come first."""
    fleet, wanted = context.fleet(), TROUBLES if state == "trouble" else (state,)

    rows = [
        (id, found)
        for id, found in context.charger_states(scope).items()
        if (state is None or found[0] in wanted)
        and (not q or matches(q, id, charger.node if (charger := fleet.chargers.get(id)) else None))
    ]
    # The healthy ones keep their places as they start and pause.
    rows.sort(key=lambda row: (min(RANK[row[1][0]], len(TROUBLES)), row[0]))

    def view(page: Sequence[tuple[str, Found]]) -> list[ChargerView]:
        stations = context.store.stations.get([id for id, _ in page])
        declared = {charger.id for charger in context.settings.chargers}
        removed = {
            id: removals.removal_progress(context.store, charger)
            for id, _ in page
            if (charger := fleet.chargers.get(id)) and charger.removal
        }
        return [
            ChargerView(
                id=id,
                state=found,
                detail=MEANING[removed[id]] if id in removed else detail,
                removal=removed.get(id),
                heard_at=heard_at,
                area=fleet.area_of[id].id if id in fleet.area_of else None,
                charger=fleet.chargers.get(id),
                in_config_file=id in declared,
                protocol=station.record.protocol,
                model=f"{station.record.vendor} {station.record.model}".strip(),
                security_profile=access.security_profile
                if (access := context.store.credentials.get(id))
                else None,
                etag=etag_of(fleet.chargers.get(id)),
            )
            for (id, (found, detail, heard_at)), station in zip(page, stations, strict=True)
        ]

    return paging.of(rows, view)


@router.post("")
def admit_charger(
    context: TheContext, actor: TheActor, admission: Admission, seen: Seen, dry_run: bool = False
) -> Admitted:
    """Admit a charger, or replace its place and ratings. Refused if the safety rule would break."""
    changes, asked = ChargerChanges(actor), admission.charger
    ids = {"id": changes.meant(asked.id), "node": trimmed(asked.node, changes.fleet.nodes)}
    charger = asked.model_copy(update=ids)
    check_unchanged(f"charger {charger.id!r}", changes.fleet.chargers.get(charger.id), seen)
    login = Login(admission.security_profile, admission.new_password)
    changes.admit(charger, None if login == Login() else login)
    warnings = [warning for review in changes.make(dry_run=dry_run) for warning in review.warnings]
    url, about_url = changes.url(charger.id) if changes.access else (None, [])
    if not dry_run:
        context.announce(changes.fleet.area_of_node[charger.node].id, "changed")
    password = changes.passwords.get(charger.id)
    return Admitted(warnings=warnings + about_url, ocpp_url=url, password=password)


@router.post("/{id:path}/login")
def set_charger_login(actor: TheActor, id: str, asked: NewLogin) -> Admitted:
    """Change only how an OCPP charger proves itself, also for one in the config file."""
    changes = ChargerChanges(actor)
    changes.set_login(id, Login(asked.security_profile, asked.new_password))
    changes.make(dry_run=False)
    url, warnings = changes.url(id)
    return Admitted(warnings=warnings, ocpp_url=url, password=changes.passwords.get(id))


@router.delete("/{id:path}", status_code=204)
def remove_charger(context: TheContext, actor: TheActor, id: str, how: How = "shut") -> None:
    """Shut it, hand it back with none of our profiles, or say that it has left the fuse."""
    before = context.fleet()
    removals.remove_charger(actor, id, how)
    context.announce(before.area_of[id].id, "changed")
