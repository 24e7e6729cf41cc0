from pathlib import Path

import click

from wattherd.cli.config_option import config_option
from wattherd.cli.ocpp_system import running_system
from wattherd.cli.output import json_option, notice, print_json, print_table, printable
from wattherd.domain.errors import InputError
from wattherd.domain.tags import TAG_TYPES, Tag, TagType
from wattherd.domain.time import to_iso

MAX_LENGTH = 36
MAX_LENGTH_16 = 20


@click.group()
def command() -> None:
    """Say which tags may start a session on an OCPP charger."""


@command.command()
@click.argument("tags", nargs=-1, required=True)
@click.option("--type", type=click.Choice(TAG_TYPES), default=TAG_TYPES[0], show_default=True)
@click.option("--blocked", is_flag=True, help="Refuse them, also at chargers that are offline.")
@config_option
@json_option
def add(tags: tuple[str, ...], type: TagType, blocked: bool, config: Path, as_json: bool) -> None:
    """Let tags charge, or block them."""
    ids = [tag.strip() for tag in tags]
    for id in ids:
        if not (1 <= len(id) <= MAX_LENGTH and id.isprintable()):
            raise InputError(
                f"a tag has 1 to {MAX_LENGTH} printable characters, unlike {id[:50]!r}"
            )
        if len(id) > MAX_LENGTH_16:
            notice(f"{id} is too long for OCPP 1.6 chargers.")
    with running_system(config) as system:
        system.tags.put(Tag(id=id, type=type, blocked=blocked) for id in ids)
    if as_json:
        print_json({"tags": ids, "blocked": blocked})
    else:
        click.echo(printable(f"{'Blocked' if blocked else 'Added'}: {', '.join(ids)}"))


@command.command()
@click.argument("tag")
@config_option
@json_option
def remove(tag: str, config: Path, as_json: bool) -> None:
    """Take a tag off the list."""
    with running_system(config) as system:
        if not system.tags.remove(tag):
            raise InputError(f"there is no tag {tag!r}; see `wattherd tags list`")
    if as_json:
        print_json({"tag": tag, "removed": True})
    else:
        click.echo(printable(f"Removed: {tag}"))


@command.command("list")
@config_option
@json_option
def list_tags(config: Path, as_json: bool) -> None:
    """List the tags, and the unknown ones that were lately refused."""
    with running_system(config) as system:
        tags = system.tags.all()
        refused = [{"id": id, "at": to_iso(at)} for id, at in system.tags.refused().items()]
    if as_json:
        print_json({"tags": [tag.model_dump() for tag in tags], "refused": refused})
        return
    rows = [[tag.id, "blocked" if tag.blocked else "may charge"] for tag in tags]
    rows += [[tag["id"], f"unknown; refused at {tag['at']}"] for tag in refused]
    print_table(["Tag", "State"], rows, left=2)
