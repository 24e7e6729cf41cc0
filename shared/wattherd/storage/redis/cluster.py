"""A Redis Cluster client that behaves as the client of a single Redis does."""

import threading
from collections.abc import Callable
from typing import Any, Self
from urllib.parse import urlsplit

from redis.backoff import ConstantBackoff
from redis.cluster import ClusterNode, RedisCluster
from redis.commands.core import Script
from redis.connection import parse_url
from redis.retry import Retry

RETRIES = 3


class Cluster:
    """Unlike `RedisCluster`, it connects at first use, and its pipelines are transactions."""

    def __init__(self, url: str, **options: Any) -> None:
        """`url` is a `redis://` or `rediss://` one, with one node or several between commas."""
        parts = urlsplit(url)
        login, at, nodes = parts.netloc.rpartition("@")
        parsed = [
            parse_url(parts._replace(netloc=login + at + node).geturl())
            for node in nodes.split(",")
        ]
        if any("host" not in each or each.pop("db", 0) for each in parsed):
            raise ValueError("each node needs a host, and a cluster has only database 0")
        self._nodes = [(each.pop("host"), each.pop("port", 6379)) for each in parsed]
        self._options = options | parsed[0]
        if self._options.pop("connection_class", None):
            self._options["ssl"] = True
        self._connected: RedisCluster | None = None
        self._lock = threading.Lock()

    def pipeline(self, transaction: bool = True) -> Any:
        return self._client().pipeline(transaction=transaction)

    def transaction(self, attempt: Callable[[Any], Any], *watched: str, **options: Any) -> Any:
        return self._client().transaction(attempt, *watched, **options)

    def register_script(self, script: str) -> Script:
        return Script(self, script.encode())

    def keys(self, pattern: str = "*") -> Any:
        return self._client().keys(pattern, target_nodes=RedisCluster.PRIMARIES)

    def bgrewriteaof(self) -> Any:
        """On replicas too, since their logs also hold what was erased."""
        return self._client().bgrewriteaof(target_nodes=RedisCluster.ALL_NODES)

    def replication(self, key: str) -> tuple[dict[str, Any], int]:
        """The INFO of a key's primary, and how many of its replicas have not been voted dead."""
        client = self._client()
        node, slot = client.get_node_from_key(key), client.keyslot(key)
        ranges = client.cluster_slots(target_nodes=node).items()
        listed = sum(len(nodes["replicas"]) for (low, high), nodes in ranges if low <= slot <= high)
        return client.info("replication", target_nodes=node), listed

    def close(self) -> None:
        if self._connected:
            self._connected.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __getattr__(self, command: str) -> Any:
        return getattr(self._client(), command)

    def _client(self) -> RedisCluster:
        with self._lock:
            if self._connected is None:
                self._connected = RedisCluster(
                    startup_nodes=[ClusterNode(host, port) for host, port in self._nodes],
                    # The names that we were given outlast the addresses that the nodes have now.
                    dynamic_startup_nodes=False,
                    # The runner retries for as long as it takes, and stays alive meanwhile.
                    retry=Retry(ConstantBackoff(0.05), RETRIES),
                    **self._options,
                )
            return self._connected
