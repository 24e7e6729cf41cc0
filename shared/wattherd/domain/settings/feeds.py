"""Where a portfolio's prices come from."""

from wattherd.domain.model import Strict


class FeedSettings(Strict):
    """The `[portfolios.feeds]` table."""
