"""The connection to Redis, and the names of keys."""

from redis import Redis, exceptions

from wattherd.domain.errors import InputError
from wattherd.domain.ids import escape

FORMAT = 1
FORMAT_KEY = "wattherd:format"

STORE_ERRORS = (
    exceptions.ConnectionError,
    exceptions.TimeoutError,
    exceptions.ReadOnlyError,
    exceptions.OutOfMemoryError,
    exceptions.ResponseError,
)
"""The store is away, or refuses writes as it does when its disk is full. Try again later."""


def connect(url: str) -> Redis:
    """A client that returns bytes."""
    try:
        client: Redis = Redis.from_url(url, socket_timeout=5, socket_connect_timeout=2)
    except ValueError:
        raise InputError("the Redis URL is not of the form redis://host:port") from None
    return client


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
