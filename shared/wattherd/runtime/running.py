"""How a command reaches the system that a config file describes."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from redis import Redis

from wattherd.domain.errors import SetupError
from wattherd.runtime.config import load_settings
from wattherd.runtime.launcher import running_urls
from wattherd.runtime.store.connection import STORE_ERRORS, check_format, connect


@contextmanager
def running_store(config: Path) -> Iterator[Redis]:
    try:
        with connect(load_settings(config).servers.redis_url or running_urls(config)[1]) as redis:
            check_format(redis)
            yield redis
    except STORE_ERRORS as error:
        raise SetupError(f"cannot use the store: {error}") from None
