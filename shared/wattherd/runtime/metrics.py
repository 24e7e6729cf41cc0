"""Where a service keeps its metrics."""

from collections.abc import Sequence

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram


class Registry(CollectorRegistry):
    """Each name gets the prefix `wattherd_`."""

    def counter(self, name: str, text: str, *labels: str) -> Counter:
        return Counter(name, text, labels, "wattherd", registry=self)

    def gauge(self, name: str, text: str, *labels: str) -> Gauge:
        return Gauge(name, text, labels, "wattherd", registry=self)

    def histogram(self, name: str, text: str, buckets: Sequence[float]) -> Histogram:
        return Histogram(name, text, (), "wattherd", registry=self, buckets=buckets)
