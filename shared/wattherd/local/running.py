"""How a command reaches the system that a config file describes."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from wattherd.domain.errors import SetupError
from wattherd.local.launcher import running_urls
from wattherd.runtime.config import load_settings
from wattherd.storage.redis.connection import STORE_ERRORS, check_format, connect
from wattherd.storage.redis.store import RedisStore


@contextmanager
def running_store(config: Path) -> Iterator[RedisStore]:
    settings = load_settings(config)
    try:
        with connect(settings.servers.redis_url or running_urls(config)[1]) as redis:
            check_format(redis)
            yield RedisStore(redis, settings)
    except STORE_ERRORS as error:
        raise SetupError(f"cannot use the store: {error}") from None
