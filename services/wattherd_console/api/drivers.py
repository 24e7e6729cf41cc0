"""Drivers' accounts."""

from fastapi import APIRouter, Request

from wattherd.domain.drivers import Account
from wattherd_console.api.common import Page, Paging, Search, TheContext, matches, not_found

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
def save_driver(context: TheContext, request: Request, account: Account) -> Account:
    """Add an account, or replace the one with its id. Its tags may then start sessions."""
    for bay in account.bays:
        if bay.until is None and bay.id not in context.fleet().area_of:
            raise not_found("charger", bay.id)
    context.drivers.put([account], context.now())
    request.state.recorded_body = {"id": account.id}
    return account


@router.delete("/{id:path}", status_code=204)
def erase_driver(context: TheContext, request: Request, id: str) -> None:
    """Remove the person from the store, the archive and the statements. It cannot be undone."""
    if (account := context.drivers.get(id)) is None or account.erased:
        raise not_found("driver", id)
    blank = context.drivers.erase(id, context.now())
    request.state.recorded_path = request.scope["path"].removesuffix(id) + blank
