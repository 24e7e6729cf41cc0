"""Makes and revokes the tokens that open the console and its API."""

from wattherd.app.audit import Actor
from wattherd.domain.errors import InputError, NotFoundError, SetupError
from wattherd.domain.model import explained
from wattherd.domain.tokens import Grant, Scope


def create_token(actor: Actor, scope: Scope) -> tuple[str, Grant]:
    store = actor.store
    with explained():  # What a scope names is part of the input, not the thing that is asked for.
        if scope.driver is not None:
            store.drivers.roster().require(scope.driver)
        charger = store.fleet.load().charger(scope.charger) if scope.charger else None
    if charger and (scope.connector or 1) > charger.connectors:
        raise InputError(f"charger {charger.id!r} has no connector {scope.connector}")
    token, grant = store.tokens.create(scope, actor.now)
    actor.record("create token", scope.model_dump(exclude_none=True) | {"id": grant.id})
    return token, grant


def revoke_token(actor: Actor, id: str) -> None:
    if id == actor.token_id:
        raise SetupError("a token cannot revoke itself; use another, or `wattherd tokens revoke`")
    if not actor.store.tokens.revoke(id):
        raise NotFoundError("token with this id", "tokens")  # What was given may be the secret.
    actor.record("revoke token", {"id": id})
