"""Tokens, drivers' links, and the audit trail."""

from fastapi import APIRouter, Request
from pydantic import ConfigDict

from wattherd.app import tokens
from wattherd.domain.audit import AuditEntry
from wattherd.domain.model import Instant, View
from wattherd.domain.tokens import Scope, page_link
from wattherd_console.api.common import (
    Page,
    Paging,
    Search,
    TheActor,
    TheContext,
    matches,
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
    found = [
        g
        for g in context.store.records.tokens.all()
        if matches(q, g.name, g.driver, g.charger, g.id)
    ]
    return paging.of(found, lambda page: [TokenView(**grant.model_dump()) for grant in page])


@router.post("/tokens", status_code=201)
def create_token(actor: TheActor, request: Request, scope: NewToken) -> Issued:
    import segno

    token, grant = tokens.create_token(actor, scope)
    base_url = actor.store.settings.console.public_url or str(request.base_url)
    link = page_link(base_url, grant.role, token)
    qr_code = segno.make(link, error="m").svg_data_uri(scale=6, light="white")
    return Issued(id=grant.id, token=token, link=link, qr_code=qr_code)


@router.delete("/tokens/{id}", status_code=204)
def revoke_token(actor: TheActor, id: str) -> None:
    tokens.revoke_token(actor, id)


@router.get("/changes")
def list_changes(context: TheContext, paging: Paging) -> Page[AuditEntry]:
    """Each change and who made it, the newest first."""
    return paging.page(*context.store.records.audit.newest(paging.offset, paging.limit))
