"""The connection to Redis, and the names of keys."""

from redis import Redis, exceptions

from wattherd.domain.errors import InputError, StoreAwayError
from wattherd.storage.redis.cluster import Cluster
from wattherd.storage.redis.keys import FORMAT, FORMAT_KEY

_CLUSTER = "+cluster"

STORE_ERRORS = (
    StoreAwayError,
    exceptions.ConnectionError,
    exceptions.TimeoutError,
    exceptions.ReadOnlyError,
    exceptions.OutOfMemoryError,
    exceptions.ResponseError,
    exceptions.ClusterError,
    exceptions.RedisClusterException,
)
"""The store is away, or refuses writes as it does when its disk is full. Try again later."""


def connect(url: str) -> Redis:
    """A client that returns bytes, and connects at first use."""
    scheme, _, rest = url.partition("://")
    client = Cluster if scheme.endswith(_CLUSTER) else Redis.from_url
    try:
        url = f"{scheme.removesuffix(_CLUSTER)}://{rest}"
        return client(url, socket_timeout=5, socket_connect_timeout=2)
    except ValueError:
        raise InputError(
            "the Redis URL is not of the form redis://host:port "
            "or redis+cluster://host:port,host:port"
        ) from None


def check_format(redis: Redis) -> None:
    """Mark an empty store with our format, and refuse one that a newer release wrote."""
    found = redis.get(FORMAT_KEY)
    if found is None:
        redis.set(FORMAT_KEY, FORMAT, nx=True)
    elif int(found) > FORMAT:
        raise InputError(f"the store has format {int(found)}; this Wattherd reads up to {FORMAT}")
