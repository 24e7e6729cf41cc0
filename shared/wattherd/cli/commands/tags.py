import click

from wattherd.app.drivers import remove_tag, save_tags
from wattherd.cli.output import Output, notice, table
from wattherd.cli.running import on_store
from wattherd.domain.ids import several
from wattherd.domain.tags import TAG_TYPES, Tag, TagType
from wattherd.domain.time import to_iso
from wattherd.local.running import shell_user
from wattherd.storage.store import LiveStore

MAX_LENGTH_16 = 20


@click.group()
def command() -> None:
    """Say which tags may start a session on an OCPP charger."""


@command.command()
@click.argument("tags", nargs=-1, required=True)
@click.option("--type", type=click.Choice(TAG_TYPES), default=TAG_TYPES[0], show_default=True)
@click.option("--blocked", is_flag=True, help="Refuse them, also at chargers that are offline.")
@on_store
def add(store: LiveStore, tags: tuple[str, ...], type: TagType, blocked: bool) -> Output:
    """Let tags charge, or block them."""
    ids = [id for text in tags for id in several(text) or [""]]
    save_tags(shell_user(store), [Tag(id=id, type=type, blocked=blocked) for id in ids])
    for id in ids:
        if len(id) > MAX_LENGTH_16:
            notice(f"{id} is too long for OCPP 1.6 chargers.")
    text = f"{'Blocked' if blocked else 'Added'}: {', '.join(ids)}"
    return Output({"tags": ids, "blocked": blocked}, text)


@command.command()
@click.argument("tag")
@on_store
def remove(store: LiveStore, tag: str) -> Output:
    """Take a tag off the list."""
    remove_tag(shell_user(store), tag)
    return Output({"tag": tag, "removed": True}, f"Removed: {tag}")


@command.command("list")
@on_store
def list_tags(store: LiveStore) -> Output:
    """List the tags, and the unknown ones that were lately refused."""
    tags = store.tags.all()
    refused = [{"id": id, "at": to_iso(at)} for id, at in store.tags.refused().items()]
    rows = [[tag.id, "blocked" if tag.blocked else "may charge"] for tag in tags]
    rows += [[tag["id"], f"unknown; refused at {tag['at']}"] for tag in refused]
    data = {"tags": [tag.model_dump() for tag in tags], "refused": refused}
    return Output(data, table(["Tag", "State"], rows))
