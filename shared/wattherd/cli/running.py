"""What the commands that act on a running system share."""

from collections.abc import Callable
from functools import wraps
from getpass import getuser
from pathlib import Path
from typing import Any

from wattherd.app.audit import Actor
from wattherd.cli.options import config_option
from wattherd.cli.output import Output, prints
from wattherd.local.running import running_store
from wattherd.storage.store import LiveStore


def on_store(function: Callable[..., Output]) -> Callable[..., None]:
    """Adds `--config`, passes the running store first, and `prints` the result."""

    @config_option
    @prints
    @wraps(function)
    def run(config: Path, **arguments: Any) -> Output:
        with running_store(config) as store:
            return function(store, **arguments)

    return run


def shell_user(store: LiveStore) -> Actor:
    try:
        name = getuser()
    except (KeyError, OSError):
        name = "unknown"
    return Actor(store, store.now(), name, "command line")
