"""Tokens, drivers' links, sign-ins, and the audit trail."""

from typing import Annotated

from fastapi import APIRouter, Request
from pydantic import ConfigDict, Field

from wattherd.app import tokens
from wattherd.domain.audit import AuditEntry
from wattherd.domain.model import Identifier, Instant, Strict, View
from wattherd.domain.tokens import Grant, Role, Scope, digest, page_link
from wattherd_console.api.common import (
    Page,
    Paging,
    Search,
    TheActor,
    TheContext,
    matches,
    not_found,
)
from wattherd_console.audit_words import in_words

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


class Sheet(Strict):
    chargers: Annotated[list[Identifier], Field(min_length=1)]


class ConnectorLink(Issued):
    charger: str
    connector: int


class SignInView(View):
    id: str
    name: str
    role: Role
    token_id: str
    began_at: Instant
    ends_at: Instant
    is_caller: bool


class Change(AuditEntry):
    text: str
    """What was done, as a sentence. Its wording may change."""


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
    return _issued(actor, request, *tokens.create_token(actor, scope))


@router.post("/connector-links", status_code=201)
def create_connector_links(actor: TheActor, request: Request, sheet: Sheet) -> list[ConnectorLink]:
    """A new link and QR code for each connector of these chargers, up to 300."""
    return [
        ConnectorLink(
            **dict(_issued(actor, request, token, grant)),
            **grant.model_dump(include={"charger", "connector"}),
        )
        for token, grant in tokens.create_connector_links(actor, sheet.chargers)
    ]


def _issued(actor: TheActor, request: Request, token: str, grant: Grant) -> Issued:
    import segno

    base_url = actor.store.settings.console.public_url or str(request.base_url)
    link = page_link(base_url, grant.role, token)
    qr_code = segno.make(link, error="m").svg_data_uri(scale=6, light="white")
    return Issued(id=grant.id, token=token, link=link, qr_code=qr_code)


@router.delete("/tokens/{id}", status_code=204)
def revoke_token(actor: TheActor, id: str) -> None:
    tokens.revoke_token(actor, id)


@router.get("/sign-ins")
def list_sign_ins(context: TheContext, request: Request, paging: Paging) -> Page[SignInView]:
    """The browsers that are signed in to the operator's page, the newest first."""
    views = [
        SignInView(
            id=_public_id(each.digest),
            name=grant.name,
            role=grant.role,
            token_id=grant.id,
            began_at=each.began_at,
            ends_at=round(context.now() + each.left_s),
            is_caller=each.digest == request.state.digest,
        )
        for each in context.store.sign_ins.all()
        if (grant := context.store.records.tokens.find(each.token_digest))
    ]
    return paging.of(views, list)


@router.delete("/sign-ins/{id}", status_code=204)
def end_sign_in(context: TheContext, actor: TheActor, id: str) -> None:
    """Sign that browser out. Its token can sign in again until it is revoked."""
    store = context.store
    for each in store.sign_ins.all():
        if _public_id(each.digest) == id and (
            grant := store.records.tokens.find(each.token_digest)
        ):
            store.sign_ins.end(each.digest)
            return actor.record("end sign in", {"name": grant.name})
    raise not_found("sign-in", id)


def _public_id(sign_in_digest: str) -> str:
    """The digest itself is that browser's cookie."""
    return digest(sign_in_digest)[:12]


@router.get("/changes")
def list_changes(context: TheContext, paging: Paging) -> Page[Change]:
    """Each change and who made it, the newest first."""
    entries, total = context.store.records.audit.newest(paging.offset, paging.limit)
    zone = context.settings.timezone
    return paging.page([Change(**dict(e), text=in_words(e, zone)) for e in entries], total)
