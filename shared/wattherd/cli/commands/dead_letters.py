import click

from wattherd.cli.output import Output, table
from wattherd.cli.running import on_store
from wattherd.domain.time import to_iso
from wattherd.storage.store import LiveStore


@click.command("dead-letters")
@click.option("--count", type=click.IntRange(1, 1000), default=20, show_default=True)
@on_store
def command(store: LiveStore, count: int) -> Output:
    """List the newest refused messages, each with its reason."""
    items = [
        {
            "at": to_iso(letter.at),
            "topic": letter.topic,
            "reason": letter.reason,
            "payload": letter.payload.decode(errors="backslashreplace"),
        }
        for letter in store.dead_letters.newest(count)
    ]
    rows = [(item["at"], item["topic"], item["reason"]) for item in items]
    text = table(("Time", "Topic", "Reason"), rows) if rows else "No message has been refused."
    return Output({"items": items}, text)
