"""What bidding tells Prometheus."""

from collections.abc import Iterable
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

from wattherd.domain.positions import Fallback


class BiddingMetrics:
    def __init__(self, registry: CollectorRegistry, portfolios: Iterable[str]) -> None:
        def gauge(name: str, text: str) -> Gauge:
            return Gauge(name, text, ["portfolio"], registry=registry)

        self.gate = gauge("wattherd_bid_gate_closure_timestamp_seconds", "Gate for tomorrow's bid")
        self.revision = gauge("wattherd_bid_revision", "Of tomorrow's bid; 0 until it is made")
        self.is_fallback = gauge("wattherd_bid_is_fallback", "1 if tomorrow's bid is a safe one")
        self.position = gauge("wattherd_position_watts", "The position now; NaN if there is none")
        self.fallbacks = Counter(
            "wattherd_bid_fallbacks",
            "Safe bids made in place of the optimised one",
            ["portfolio", "reason"],
            registry=registry,
        )
        self.duration = Histogram(
            "wattherd_bid_duration_seconds",
            "Time taken to make a bid",
            buckets=(0.25, 1, 5, 15, 60, 300),
            registry=registry,
        )
        self.refused = Counter(
            "wattherd_cleared_refused", "Reports of cleared volumes refused", registry=registry
        )
        self.file_failures = Counter(
            "wattherd_bid_file_failures", "Times that a bid could not be written", registry=registry
        )
        for portfolio in portfolios:
            for reason in get_args(Fallback):
                self.fallbacks.labels(portfolio, reason)
