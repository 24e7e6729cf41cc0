"""Drivers' accounts."""

from fastapi import APIRouter

from wattherd.app import drivers, erasure
from wattherd.domain.drivers import Account
from wattherd_console.api.common import Page, Paging, Search, TheActor, TheContext, matches

router = APIRouter(prefix="/drivers", tags=["drivers"])


@router.get("")
def list_drivers(context: TheContext, paging: Paging, q: Search = "") -> Page[Account]:
    found = [
        account
        for account in context.roster().accounts.values()
        if not account.erased
        and matches(q, account.id, account.name, *(x.id for x in (*account.tags, *account.bays)))
    ]
    return paging.of(found, list)


@router.post("")
def save_driver(actor: TheActor, account: Account) -> Account:
    """Add an account, or replace the one with its id. Its tags may then start sessions.

    A tag or bay that is left out ends now. One with no `since` that had another owner starts now.
    """
    # A command warns of an unknown bay. This answer has no place for a warning, so it is a 404.
    for bay in account.bays:
        if bay.until is None:
            actor.store.fleet.load().charger(bay.id)
    [account] = actor.store.drivers.roster().keeping_the_past([account], actor.now)
    drivers.save_account(actor, account)
    return account


@router.delete("/{id:path}", status_code=204)
def erase_driver(actor: TheActor, id: str) -> None:
    """Remove the person from the store, the archive and the statements. It cannot be undone."""
    erasure.erase_driver(actor, id)
