from getpass import getuser
from pathlib import Path
from typing import Any, get_args

import click

from wattherd.cli.config_option import config_option
from wattherd.cli.ocpp_system import System, running_system
from wattherd.cli.output import json_option, notice, print_json, print_table, printable
from wattherd.domain.audit import AuditEntry
from wattherd.domain.errors import InputError
from wattherd.domain.model import explained
from wattherd.domain.time import to_iso
from wattherd.domain.tokens import Role, Scope, check_scope, page_link
from wattherd.runtime.addresses import reach_warnings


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
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write the link as a QR code to this new .svg, .png or .pdf file.",
)
@config_option
@json_option
def create(role: str | None, qr: Path | None, config: Path, as_json: bool, **named: Any) -> None:
    """Make a token for NAME. It is shown once."""
    role = role or ("driver" if named["driver"] or named["charger"] else "read-only")
    with explained():
        scope = Scope.model_validate(named | {"role": role})
    with running_system(config) as system:
        tokens = system.store.tokens
        base_url = system.settings.console.public_url or tokens.console_url()
        if qr and (qr.suffix not in (".svg", ".png", ".pdf") or qr.exists() or not base_url):
            cause = "name a new .svg, .png or .pdf file" if base_url else "set console.public_url"
            raise InputError(f"for a QR code, {cause}", file=qr)
        check_scope(scope, system.fleet.load(), system.drivers.roster())
        token, grant = tokens.create(scope, system.now)
        link = base_url and page_link(base_url, grant.role, token)
        if qr and link:
            try:
                _write_qr(qr, link)
            except OSError as error:
                tokens.revoke(grant.id)
                raise InputError(error.strerror or "cannot be written", file=qr) from None
        asked = scope.model_dump(exclude_none=True) | {"id": grant.id}
        _record(system, "create token", asked)
    for warning in reach_warnings(base_url, "console", system.settings.console.public_url):
        notice(warning)
    if as_json:
        print_json(asked | {"token": token, "link": link})
        return
    click.echo(printable(f"Token {grant.id} for {grant.name} ({grant.role}), shown only now:"))
    click.echo(f"  {token}" + (f"\n  {link}" if link else ""))
    if qr:
        notice(f"Wrote {qr}")


@command.command("list")
@config_option
@json_option
def list_tokens(config: Path, as_json: bool) -> None:
    """List the tokens, without their secrets."""
    with running_system(config) as system:
        grants = system.store.tokens.all()
    if as_json:
        print_json({"tokens": [g.model_dump(mode="json", exclude={"salt"}) for g in grants]})
        return
    rows = (
        [g.id, g.name, g.role, opens, to_iso(g.created_at)]
        for g in grants
        for opens in [f"{g.charger} #{g.connector}" if g.charger else g.driver or ""]
    )
    print_table(["Id", "Name", "Role", "Opens", "Made"], rows, left=5)


@command.command()
@click.argument("id")
@config_option
@json_option
def revoke(id: str, config: Path, as_json: bool) -> None:
    """Refuse a token from now on."""
    with running_system(config) as system:
        if not system.store.tokens.revoke(id):
            raise InputError("there is no token with this id; see `wattherd tokens list`")
        _record(system, "revoke token", {"id": id})
    if as_json:
        print_json({"id": id, "revoked": True})
    else:
        click.echo(f"Revoked: {id}")


def _write_qr(path: Path, link: str) -> None:
    import segno

    path.touch(mode=0o600, exist_ok=False)
    segno.make(link, error="m").save(str(path), scale=8, light="white")


def _record(system: System, action: str, body: dict[str, Any]) -> None:
    try:
        user = getuser()
    except (KeyError, OSError):
        user = "unknown"
    change = AuditEntry(at=system.now, by=user, role="command line", action=action, body=body)
    system.store.audit.put(change)
