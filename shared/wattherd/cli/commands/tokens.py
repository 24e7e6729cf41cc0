from pathlib import Path
from typing import Any, get_args

import click

from wattherd.app.tokens import create_token, revoke_token
from wattherd.cli.options import FILE
from wattherd.cli.output import Output, notice, table
from wattherd.cli.running import on_store
from wattherd.domain.addresses import reach_warnings
from wattherd.domain.errors import InputError
from wattherd.domain.model import explained
from wattherd.domain.time import to_iso
from wattherd.domain.tokens import Role, Scope, page_link
from wattherd.local.running import shell_user
from wattherd.storage.store import LiveStore


@click.group()
def command() -> None:
    """Make, list and revoke the tokens that open the console and its API."""


@command.command()
@click.argument("name")
@click.option(
    "--role",
    type=click.Choice(get_args(Role)),
    help="Default: driver with --driver or --charger, else read-only.",
)
@click.option("--driver", metavar="ACCOUNT", help="Open only this driver's sessions.")
@click.option("--charger", metavar="ID", help="Open only the car at one of its connectors.")
@click.option("--connector", type=int, help="Default: 1.")
@click.option(
    "--qr",
    type=FILE,
    help="Write the link as a QR code to this new .svg, .png or .pdf file.",
)
@on_store
def create(store: LiveStore, role: str | None, qr: Path | None, **named: Any) -> Output:
    """Make a token for NAME. It is shown once."""
    role = role or ("driver" if named["driver"] or named["charger"] else "read-only")
    with explained():
        scope = Scope.model_validate(named | {"role": role})
    base_url = store.settings.console.public_url or store.records.tokens.console_url()
    if qr and (qr.suffix not in (".svg", ".png", ".pdf") or qr.exists() or not base_url):
        cause = "name a new .svg, .png or .pdf file" if base_url else "set console.public_url"
        raise InputError(f"for a QR code, {cause}", file=qr)
    token, grant = create_token(shell_user(store), scope)
    link = base_url and page_link(base_url, grant.role, token)
    if qr and link:
        import segno

        try:
            qr.touch(mode=0o600, exist_ok=False)
            segno.make(link, error="m").save(str(qr), scale=8, light="white")
        except OSError as error:
            revoke_token(shell_user(store), grant.id)
            raise InputError(error.strerror or "cannot be written", file=qr) from None
        notice(f"Wrote {qr}")
    for warning in reach_warnings(base_url, "console", store.settings.console.public_url):
        notice(warning)
    return Output(
        scope.model_dump(exclude_none=True) | {"id": grant.id, "token": token, "link": link},
        f"Token {grant.id} for {grant.name} ({grant.role}), shown only now:",
        f"  {token}" + (f"\n  {link}" if link else ""),
    )


@command.command("list")
@on_store
def list_tokens(store: LiveStore) -> Output:
    """List the tokens, without their secrets."""
    grants = store.records.tokens.all()
    rows = (
        [g.id, g.name, g.role, opens, to_iso(g.created_at)]
        for g in grants
        for opens in [f"{g.charger} #{g.connector}" if g.charger else g.driver or ""]
    )
    data = {"tokens": [grant.model_dump(mode="json", exclude={"salt"}) for grant in grants]}
    return Output(data, table(["Id", "Name", "Role", "Opens", "Made"], rows))


@command.command()
@click.argument("id")
@on_store
def revoke(store: LiveStore, id: str) -> Output:
    """Refuse a token from now on."""
    revoke_token(shell_user(store), id)
    return Output({"id": id, "revoked": True}, f"Revoked: {id}")
