"""Live day-ahead prices from a watched folder, the ENTSO-E API and APIs that need no key."""

from wattherd.domain.settings.market import Portfolio
from wattherd.files.reading import ReadOptions
from wattherd_forecaster.feeds.feed import Feed


def build_feeds(portfolio: Portfolio) -> list[Feed]:
    """None of them does I/O until it is polled."""
    settings, currency = portfolio.feeds, portfolio.currency
    feeds: list[Feed] = []
    options = ReadOptions(
        price_zone=settings.price_zone, currency=currency, exchange_rates=settings.exchange_rates
    )
    # Imported only when configured: the readers bring Polars and httpx with them.
    if settings.entsoe is not None:
        from wattherd_forecaster.feeds.entsoe import EntsoeFeed

        feeds.append(EntsoeFeed(settings.entsoe, options, portfolio.market_timezone))
    if settings.api is not None:
        from wattherd_forecaster.feeds.presets import PresetFeed

        feeds.append(PresetFeed(settings.api, options, portfolio.market_timezone))
    if settings.folder is not None:
        from wattherd_forecaster.feeds.folder import FolderFeed

        feeds.append(FolderFeed(settings.folder, settings, options, portfolio.timezone))
    for feed in feeds:
        feed.portfolio = portfolio.id
    return feeds
