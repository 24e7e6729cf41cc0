"""The gateway's Prometheus metrics. None is labelled by charger; `chargers show` has those."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

LATENCY_BUCKETS = (0.01, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)


class GatewayMetrics:
    def __init__(self, registry: CollectorRegistry) -> None:
        def counter(name: str, about: str, *labels: str) -> Counter:
            return Counter(f"wattherd_ocpp_{name}", about, labels, registry=registry)

        self.connections = Gauge(
            "wattherd_ocpp_connections", "Chargers connected", ["protocol"], registry=registry
        )
        self.refusals = counter("refusals", "Connections turned away or cut off", "reason")
        self.calls = counter("calls", "Calls received from chargers")
        self.throttled = counter("throttled_frames", "Frames delayed by the rate limit")
        self.deviations = counter("schema_deviations", "Frames that broke the schema", "action")
        self.flags = counter("flags", "Troubles seen at chargers", "flag")
        self.commands = counter("commands", "Power commands, by outcome", "outcome")
        self.profile_writes = counter("profile_writes", "Charging profiles that chargers stored")
        self.command_latency = Histogram(
            "wattherd_ocpp_command_latency_seconds",
            "Time from a command's arrival to its acknowledgement",
            buckets=LATENCY_BUCKETS,
            registry=registry,
        )
        self.unreceipted = Gauge(
            "wattherd_ocpp_unreceipted_events", "Events that await ingest", registry=registry
        )
        for protocol in ("ocpp1.6", "ocpp2.0.1", "ocpp2.1"):
            self.connections.labels(protocol)
        for outcome in ("accepted", "refused", "unanswered"):
            self.commands.labels(outcome)
