"""The forecaster's metrics. Errors are sums, so that a query can average them over any period."""

from prometheus_client import Counter

from wattherd.domain.time import HOUR
from wattherd.forecasting.scores import Score, ScoreKind
from wattherd.runtime.metrics import Registry
from wattherd.runtime.units import JOULES_PER_KWH


class ForecasterMetrics:
    def __init__(self, registry: Registry, portfolios: list[str]) -> None:
        counter, gauge = registry.counter, registry.gauge
        by_kind = ("portfolio", "kind")
        self._scored = counter("forecast_scored", "Outcomes compared with a forecast", *by_kind)
        self._covered = counter("forecast_covered", "Outcomes inside the 80% interval", *by_kind)
        price, energy, departure = (
            counter(f"forecast_{name}", "Sum of absolute errors", *by_kind, "model")
            for name in ("price_error_per_mwh", "energy_error_joules", "departure_error_seconds")
        )
        self._errors: dict[ScoreKind, tuple[Counter, float]] = {
            "price": (price, 1.0),
            "fleet": (energy, JOULES_PER_KWH),
            "energy": (energy, JOULES_PER_KWH),
            "departure": (departure, HOUR),
        }
        self.made = counter("forecasts_made", "Forecasts stored", "kind")
        self.refused = counter("prices_refused", "Price messages kept as dead letters")
        self.feed_failures = counter(
            "price_feed_failures", "Requests that failed, or files refused", "portfolio", "feed"
        )
        self.late = gauge("prices_late", "1 while prices that are due have not come", "portfolio")
        self.published_until = gauge(
            "prices_published_until_timestamp_seconds",
            "The end of the day-ahead prices, as Unix time",
            "portfolio",
        )
        for portfolio in portfolios:
            for kind in self._errors:
                self.score(portfolio, kind, Score())

    def score(self, portfolio: str, kind: ScoreKind, score: Score) -> None:
        self._scored.labels(portfolio, kind).inc(score.count)
        self._covered.labels(portfolio, kind).inc(score.covered)
        error, to_base_unit = self._errors[kind]
        error.labels(portfolio, kind, "wattherd").inc(score.error * to_base_unit)
        error.labels(portfolio, kind, "naive").inc(score.naive_error * to_base_unit)
