"""What the commands that act on a running system share."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

from wattherd.cli.options import config_option
from wattherd.cli.output import Output, prints
from wattherd.local.running import running_store


def on_store(function: Callable[..., Output]) -> Callable[..., None]:
    """Adds `--config`, passes the running store first, and `prints` the result."""

    @config_option
    @prints
    @wraps(function)
    def run(config: Path, **arguments: Any) -> Output:
        with running_store(config) as store:
            return function(store, **arguments)

    return run
