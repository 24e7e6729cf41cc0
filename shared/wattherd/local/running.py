"""How a command reaches the system that a config file describes."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from getpass import getuser
from pathlib import Path

from wattherd.app.audit import Actor
from wattherd.domain.errors import DatabaseAwayError, SetupError
from wattherd.local.launcher import running_urls
from wattherd.runtime.clock import make_clock
from wattherd.runtime.config import load_settings
from wattherd.storage.errors import STORE_ERRORS
from wattherd.storage.store import LiveStore


@contextmanager
def running_store(config: Path) -> Iterator[LiveStore]:
    settings = load_settings(config)
    url = settings.servers.redis_url or running_urls(config)[1]
    try:
        with closing(LiveStore.at(url, settings, make_clock(settings.clock).now)) as store:
            store.check_format()
            yield store
    except DatabaseAwayError:
        raise
    except STORE_ERRORS as error:
        raise SetupError(f"cannot use the store: {error}") from None


def shell_user(store: LiveStore) -> Actor:
    try:
        name = getuser()
    except (KeyError, OSError):
        name = "unknown"
    return Actor(store, store.now(), name, "command line")
