"""Live day-ahead prices from a watched folder, the ENTSO-E API and APIs that need no key."""

from wattherd.domain.settings.feeds import FeedSettings
from wattherd.files.reading import ReadOptions
from wattherd_forecaster.feeds.feed import Feed

__all__ = ["Feed", "build_feeds"]


def build_feeds(
    settings: FeedSettings,
    timezone: str = "Europe/Berlin",
    currency: str = "EUR",
    market_timezone: str | None = None,
) -> list[Feed]:
    """The feeds of a portfolio with this zone and currency. None does I/O until polled."""
    feeds: list[Feed] = []
    options = ReadOptions(
        price_zone=settings.price_zone, currency=currency, exchange_rates=settings.exchange_rates
    )
    # Imported only when configured: the readers bring Polars and httpx with them.
    if settings.entsoe is not None:
        from wattherd_forecaster.feeds.entsoe import EntsoeFeed

        feeds.append(EntsoeFeed(settings.entsoe, options, market_timezone or timezone))
    if settings.api is not None:
        from wattherd_forecaster.feeds.presets import PresetFeed

        feeds.append(PresetFeed(settings.api, options, market_timezone or timezone))
    if settings.folder is not None:
        from wattherd_forecaster.feeds.folder import FolderFeed

        feeds.append(FolderFeed(settings.folder, settings, options, timezone))
    return feeds
