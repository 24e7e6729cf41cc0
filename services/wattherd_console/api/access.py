"""Tokens, drivers' links, and the record of changes."""

from fastapi import APIRouter, Request
from pydantic import ConfigDict

from wattherd.domain.audit import AuditEntry
from wattherd.domain.model import Instant
from wattherd.domain.tokens import Scope, check_scope, page_link
from wattherd_console.api.common import (
    Caller,
    Page,
    Paging,
    Search,
    TheContext,
    View,
    conflict,
    matches,
    not_found,
)

router = APIRouter(tags=["access"])


class NewToken(Scope):
    model_config = ConfigDict(extra="forbid")


class TokenView(Scope):
    id: str
    created_at: Instant


class Issued(View):
    id: str
    token: str
    """Shown only now."""
    link: str
    qr_code: str
    """The link as an SVG image, in a data URL."""


@router.get("/tokens")
def list_tokens(context: TheContext, paging: Paging, q: Search = "") -> Page[TokenView]:
    found = [g for g in context.tokens.all() if matches(q, g.name, g.driver, g.charger, g.id)]
    return paging.of(found, lambda page: [TokenView(**grant.model_dump()) for grant in page])


@router.post("/tokens", status_code=201)
def create_token(context: TheContext, request: Request, scope: NewToken) -> Issued:
    import segno

    check_scope(scope, context.fleet(), context.roster())
    token, grant = context.tokens.create(scope, context.now())
    link = page_link(
        context.settings.console.public_url or str(request.base_url), grant.role, token
    )
    qr_code = segno.make(link, error="m").svg_data_uri(scale=6, light="white")
    request.state.recorded_body = scope.model_dump(exclude_none=True) | {"id": grant.id}
    return Issued(id=grant.id, token=token, link=link, qr_code=qr_code)


@router.delete("/tokens/{id}", status_code=204)
def revoke_token(context: TheContext, grant: Caller, id: str) -> None:
    if id == grant.id:
        raise conflict("a token cannot revoke itself; use another, or `wattherd tokens revoke`")
    if not context.tokens.revoke(id):
        raise not_found("token", id)


@router.get("/changes")
def list_changes(context: TheContext, paging: Paging) -> Page[AuditEntry]:
    """Each change and who made it, the newest first."""
    return paging.page(*context.audit.newest(paging.offset, paging.limit))
