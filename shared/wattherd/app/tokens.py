"""Makes and revokes the tokens that open the console and its API."""

from collections.abc import Sequence

from wattherd.app.audit import Actor
from wattherd.domain.errors import InputError, NotFoundError, SetupError
from wattherd.domain.model import explained
from wattherd.domain.tokens import Grant, Scope

MAX_LINKS_AT_ONCE = 300


def create_token(actor: Actor, scope: Scope) -> tuple[str, Grant]:
    store = actor.store
    with store.records.transaction():
        with explained():  # What a scope names is input, so an unknown one is no 404.
            scope = Scope(**dict(scope) | {"name": scope.name.strip()})
            if scope.driver is not None:
                store.records.accounts.roster().require(scope.driver)
            charger = store.fleet.load().charger(scope.charger) if scope.charger else None
        if charger and (scope.connector or 1) > charger.connectors:
            raise InputError(f"charger {charger.id!r} has no connector {scope.connector}")
        token, grant = store.records.tokens.create(scope, actor.now)
        actor.record("create token", scope.model_dump(exclude_none=True) | {"id": grant.id})
    return token, grant


def create_connector_links(actor: Actor, chargers: Sequence[str]) -> list[tuple[str, Grant]]:
    """One for each connector of these chargers: all of them, or none."""
    with actor.store.records.transaction(), explained():
        fleet = actor.store.fleet.load()
        scopes = [
            Scope(name=f"{id[:60]} #{n}" if n > 1 else id, role="driver", charger=id, connector=n)
            for id in dict.fromkeys(chargers)
            for n in range(1, fleet.charger(id).connectors + 1)
        ]
        if len(scopes) > MAX_LINKS_AT_ONCE:
            raise InputError(
                f"at most {MAX_LINKS_AT_ONCE} codes are made at once, not {len(scopes)}"
            )
        return [create_token(actor, scope) for scope in scopes]


def revoke_token(actor: Actor, id: str) -> None:
    if id == actor.token_id:
        raise SetupError("a token cannot revoke itself; use another, or `wattherd tokens revoke`")
    with actor.store.records.transaction():
        grant = next((each for each in actor.store.records.tokens.all() if each.id == id), None)
        if grant is None:
            raise NotFoundError("token with this id", "tokens")  # The id may be the secret.
        actor.store.records.tokens.revoke(id)
        # With the driver's id, an erasure finds the entry.
        whose = grant.model_dump(include={"id", "name", "driver"}, exclude_none=True)
        actor.record("revoke token", whose)
