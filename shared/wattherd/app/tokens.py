"""Makes and revokes the tokens that open the console and its API."""

from wattherd.app.audit import Actor
from wattherd.domain.errors import InputError, NotFoundError, SetupError
from wattherd.domain.model import explained
from wattherd.domain.tokens import Grant, Scope


def create_token(actor: Actor, scope: Scope) -> tuple[str, Grant]:
    store = actor.store
    with store.records.transaction():
        with explained():  # What a scope names is input, so an unknown one is no 404.
            if scope.driver is not None:
                store.records.accounts.roster().require(scope.driver)
            charger = store.fleet.load().charger(scope.charger) if scope.charger else None
        if charger and (scope.connector or 1) > charger.connectors:
            raise InputError(f"charger {charger.id!r} has no connector {scope.connector}")
        token, grant = store.records.tokens.create(scope, actor.now)
        actor.record("create token", scope.model_dump(exclude_none=True) | {"id": grant.id})
    return token, grant


def revoke_token(actor: Actor, id: str) -> None:
    if id == actor.token_id:
        raise SetupError("a token cannot revoke itself; use another, or `wattherd tokens revoke`")
    with actor.store.records.transaction():
        if not actor.store.records.tokens.revoke(id):
            raise NotFoundError("token with this id", "tokens")  # The id may be the secret.
        actor.record("revoke token", {"id": id})
