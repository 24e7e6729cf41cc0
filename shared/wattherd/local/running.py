"""How a command reaches the system that a config file describes."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from getpass import getuser
from pathlib import Path

from wattherd.app.audit import Actor
from wattherd.domain.errors import DatabaseAwayError, SetupError
from wattherd.local.launcher import is_running, launch, running_urls
from wattherd.runtime.clock import make_clock
from wattherd.runtime.config import load_settings
from wattherd.storage.errors import STORE_ERRORS
from wattherd.storage.store import LiveStore


class NothingStoredError(SetupError):
    """The system has never been started."""


@contextmanager
def running_store(config: Path) -> Iterator[LiveStore]:
    settings = load_settings(config)
    url = settings.servers.redis_url or running_urls(config)[1]
    try:
        with closing(LiveStore.at(url, settings, make_clock(settings.clock).now)) as store:
            store.wait_until_loaded()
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


@contextmanager
def any_store(config: Path) -> Iterator[tuple[LiveStore, bool]]:
    """The store, started for the purpose if need be, and whether `wattherd up` is running."""
    servers = load_settings(config).servers
    if not servers.redis_url and not (servers.state_dir / "redis").is_dir():
        raise NothingStoredError(f"nothing is stored yet; start it: wattherd up --config {config}")
    with ExitStack() as exits:
        # With a Redis of the operator's own, there is nothing to start.
        running = is_running(servers.state_dir)
        if not running and not servers.redis_url:
            exits.enter_context(launch(config, quiet=True))
        yield exits.enter_context(running_store(config)), running
