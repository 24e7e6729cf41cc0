"""The errors of a store that cannot serve now."""

from redis import exceptions

from wattherd.domain.errors import StoreAwayError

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
