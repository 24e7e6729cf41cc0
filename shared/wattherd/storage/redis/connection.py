"""The connection to Redis."""

from redis import Redis

from wattherd.domain.errors import InputError
from wattherd.storage.redis.cluster import Cluster
from wattherd.storage.redis.keys import FORMAT, FORMAT_KEY

_CLUSTER = "+cluster"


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
