"""Drivers' accounts."""

from typing import Annotated, Literal

from fastapi import APIRouter
from pydantic import Field

from wattherd.app import drivers, erasure
from wattherd.domain.drivers import Account, Edge, ends_at, starts_at
from wattherd.domain.etags import etag_of
from wattherd.domain.ids import trimmed
from wattherd.domain.model import Strict
from wattherd_console.api.common import Page, Paging, Search, Seen, TheActor, TheContext, matches

router = APIRouter(prefix="/drivers", tags=["drivers"])


class ListedAccount(Account):
    etag: str = ""
    """For `If-Match`. It is ignored in a request's body."""
    state: Literal["future", "open", "ended"] = "open"
    """By its period, now. It is ignored in a request's body."""


class Ending(Strict):
    on: Edge | None = None
    """Its last day, or the instant of its end. Default: now."""


class Assignment(Strict):
    sessions: Annotated[list[str], Field(min_length=1)]


@router.get("")
def list_drivers(context: TheContext, paging: Paging, q: Search = "") -> Page[ListedAccount]:
    found = [
        account
        for account in context.store.records.accounts.roster().accounts.values()
        if not account.erased
        and matches(q, account.id, account.name, *(x.id for x in (*account.tags, *account.bays)))
    ]
    now, zone = context.now(), context.settings.timezone

    def listed(account: Account) -> ListedAccount:
        begun, over = starts_at(account.since, zone) <= now, ends_at(account.until, zone) <= now
        state = "ended" if over else "open" if begun else "future"
        return ListedAccount(**dict(account), etag=etag_of(account), state=state)

    return paging.of(found, lambda page: list(map(listed, page)))


@router.post("")
def save_driver(actor: TheActor, asked: ListedAccount, seen: Seen) -> Account:
    """Add an account, or replace the one with its id. Its tags may then start sessions.

    A tag or bay that is left out ends now. One with no `since` that had another owner starts now.
    """
    account = Account(**{name: getattr(asked, name) for name in Account.model_fields})
    # A command warns of an unknown bay. This answer has no place for a warning, so it is a 404.
    fleet = actor.store.fleet.load()
    for bay in account.bays:
        if bay.until is None:
            fleet.charger(trimmed(bay.id, fleet.chargers))
    return drivers.save_account(actor, account, seen)


@router.post("/{id:path}/end")
def end_driver(actor: TheActor, id: str, ending: Ending | None = None) -> Account:
    """Its tags and bays count no longer. Earlier sessions stay its own, and are still billed."""
    return drivers.end_account(actor, id, ending.on if ending else None, (), ())


@router.post("/{id:path}/sessions", status_code=204)
def assign_sessions(actor: TheActor, id: str, asked: Assignment) -> None:
    """Bill sessions to this account. In a closed month, the next statement corrects it."""
    drivers.assign_sessions(actor, id, asked.sessions)


@router.get("/{id:path}/unbilled")
def get_unbilled(context: TheContext, id: str) -> erasure.Unbilled:
    """The energy that is on no closed statement yet. After an erasure it bears no name."""
    return erasure.unbilled(context.store, id, context.now())


@router.delete("/{id:path}", status_code=204)
def erase_driver(actor: TheActor, id: str) -> None:
    """Remove the person from the store, the archive and the statements. It cannot be undone."""
    erasure.erase_driver(actor, id)
