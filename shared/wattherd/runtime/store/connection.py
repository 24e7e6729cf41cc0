"""The connection to Redis, and the names of keys."""

from redis import Redis, exceptions

from wattherd.domain.errors import InputError
from wattherd.domain.ids import escape
from wattherd.runtime.store.cluster import Cluster

FORMAT = 1
FORMAT_KEY = "wattherd:format"
_CLUSTER = "+cluster"

STORE_ERRORS = (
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


# The part in braces is the Redis Cluster hash tag: one script or transaction may span the keys
# of one area, of one portfolio, or of the fleet.


def area_key(area: str, *parts: str) -> str:
    return ":".join((f"wattherd:v{FORMAT}:{{area:{escape(area)}}}", *parts))


def portfolio_key(portfolio: str, *parts: str) -> str:
    return ":".join((f"wattherd:v{FORMAT}:{{portfolio:{escape(portfolio)}}}", *parts))


def fleet_key(*parts: str) -> str:
    return ":".join((f"wattherd:v{FORMAT}:{{fleet}}", *parts))
