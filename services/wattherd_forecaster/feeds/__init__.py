"""Live day-ahead prices from a watched folder and from the ENTSO-E API."""

from wattherd.domain.settings.feeds import FeedSettings
from wattherd_forecaster.feeds.feed import Feed

__all__ = ["Feed", "build_feeds"]


def build_feeds(
    settings: FeedSettings, timezone: str = "Europe/Berlin", currency: str = "EUR"
) -> list[Feed]:
    """The feeds of a portfolio with this market zone and currency. None does I/O until polled."""
    feeds: list[Feed] = []
    # Imported only when configured: the readers bring Polars and httpx with them.
    if settings.entsoe is not None:
        from wattherd_forecaster.feeds.entsoe import EntsoeFeed

        feeds.append(EntsoeFeed(settings.entsoe, settings.price_zone or "", timezone, currency))
    if settings.folder is not None:
        from wattherd_forecaster.feeds.folder import FolderFeed

        feeds.append(FolderFeed(settings.folder, settings, timezone, currency))
    return feeds
