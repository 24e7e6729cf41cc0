"""Drivers' accounts."""

from fastapi import APIRouter

from wattherd.app import drivers, erasure
from wattherd.domain.drivers import Account
from wattherd.domain.etags import etag_of
from wattherd_console.api.common import Page, Paging, Search, Seen, TheActor, TheContext, matches

router = APIRouter(prefix="/drivers", tags=["drivers"])


class ListedAccount(Account):
    etag: str = ""
    """For `If-Match`. It is ignored in a request's body."""


@router.get("")
def list_drivers(context: TheContext, paging: Paging, q: Search = "") -> Page[ListedAccount]:
    found = [
        account
        for account in context.store.records.accounts.roster().accounts.values()
        if not account.erased
        and matches(q, account.id, account.name, *(x.id for x in (*account.tags, *account.bays)))
    ]
    return paging.of(found, lambda page: [ListedAccount(**dict(a), etag=etag_of(a)) for a in page])


@router.post("")
def save_driver(actor: TheActor, asked: ListedAccount, seen: Seen) -> Account:
    """Add an account, or replace the one with its id. Its tags may then start sessions.

    A tag or bay that is left out ends now. One with no `since` that had another owner starts now.
    """
    account = Account(**{name: getattr(asked, name) for name in Account.model_fields})
    # A command warns of an unknown bay. This answer has no place for a warning, so it is a 404.
    for bay in account.bays:
        if bay.until is None:
            actor.store.fleet.load().charger(bay.id)
    return drivers.save_account(actor, account, seen)


@router.get("/{id:path}/unbilled")
def get_unbilled(context: TheContext, id: str) -> erasure.Unbilled:
    """The energy that is on no closed statement yet. After an erasure it bears no name."""
    return erasure.unbilled(context.store, id, context.now())


@router.delete("/{id:path}", status_code=204)
def erase_driver(actor: TheActor, id: str) -> None:
    """Remove the person from the store, the archive and the statements. It cannot be undone."""
    erasure.erase_driver(actor, id)
