"""The connection to Redis."""

import logging
import re
from collections.abc import Callable
from contextlib import closing, suppress
from functools import cache, partial
from typing import Any
from urllib.parse import unquote, urlsplit

from redis import AuthenticationError, CredentialProvider, Redis, ResponseError, exceptions
from redis.connection import AbstractConnection
from redis.exceptions import RedisClusterException

from wattherd.domain.errors import InputError, SetupError
from wattherd.storage.redis.cluster import Cluster
from wattherd.storage.redis.keys import FORMAT, FORMAT_KEY

log = logging.getLogger(__name__)

_CLUSTER = "+cluster"
_NO_RIGHT = re.compile("has no permissions to|No permissions to|executing the script can't")


def connect(url: str, shared_password: str | None = None) -> Redis:
    """A client that returns bytes, and connects at first use.

    `shared_password` is for a Redis that turns out not to have the account in `url`.
    """
    scheme, _, rest = url.partition("://")
    in_cluster = scheme.endswith(_CLUSTER)
    options: dict[str, Any] = {"socket_timeout": 5, "socket_connect_timeout": 2}
    options["redis_connect_func"] = partial(_watch_rights, signed_in=in_cluster)
    try:
        if shared_password:
            options["credential_provider"] = _OwnOrShared(url, shared_password)
            rest = rest.partition("@")[2]
        client = Cluster if in_cluster else Redis.from_url
        return client(f"{scheme.removesuffix(_CLUSTER)}://{rest}", **options)
    except ValueError:
        raise InputError(
            "the Redis URL is not of the form redis://host:port "
            "or redis+cluster://host:port,host:port"
        ) from None


class _OwnOrShared(CredentialProvider):  # type: ignore[misc]
    def __init__(self, url: str, shared_password: str) -> None:
        self._choose: Callable[[], tuple[str, str]] = cache(partial(_login, url, shared_password))

    def get_credentials(self) -> tuple[str, str]:
        return self._choose()


def _login(url: str, shared_password: str) -> tuple[str, str]:
    parts = urlsplit(url)
    account, password = unquote(parts.username or ""), unquote(parts.password or "")
    try:
        with closing(connect(url)) as redis:
            redis.exists(FORMAT_KEY)
    except (AuthenticationError, RedisClusterException) as error:
        if not any(isinstance(each, AuthenticationError) for each in (error, error.__cause__)):
            raise
        log.warning(
            "Redis does not have this service's account, so it uses the shared password; "
            "give Redis 7 or later the file redis.accounts from the secrets folder",
            extra={"account": account},
        )
        return "default", shared_password
    return account, password


def _watch_rights(connection: AbstractConnection, *, signed_in: bool) -> None:
    """Callers ride out a refusal as they do an outage, so that nothing is lost. But it lasts."""
    if not signed_in:
        connection.on_connect()

    def read_response(*arguments: Any, **options: Any) -> Any:
        try:
            return type(connection).read_response(connection, *arguments, **options)
        except ResponseError as error:
            if _NO_RIGHT.search(str(error)):
                log.error(
                    "this service's Redis account lacks a right; `ACL LOG` names it. Run "
                    "`wattherd secrets make`, and have Redis read redis.accounts again",
                    extra={"cause": str(error)},
                )
            raise

    connection.read_response = read_response


def check_format(redis: Redis) -> None:
    """Mark an empty store with our format, and refuse one that a newer release wrote."""
    found = redis.get(FORMAT_KEY)
    if found is None:
        redis.setnx(FORMAT_KEY, FORMAT)
    elif int(found) > FORMAT:
        raise InputError(f"the store has format {int(found)}; this Wattherd reads up to {FORMAT}")


def check_rights(url: str) -> None:
    """Raises if this single Redis has refused a service a key or a command since it started."""
    with suppress(exceptions.ConnectionError), connect(url) as redis:
        refused = {
            f"{entry['username']} may not use {entry['object']}"
            for entry in redis.acl_log(128)
            if entry["reason"] != "auth" and entry["username"] != "default"
        }
        if refused:
            raise SetupError(f"a Redis account lacks a right: {'; '.join(sorted(refused))}")
