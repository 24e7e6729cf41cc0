"""How long the store keeps what late data may still change."""

REPLAY_DAYS = 90
"""How long an archived session is remembered, and so how old a message may be."""


MARKET_KEEP_DAYS = REPLAY_DAYS + 10
"""Longer than late meter data can restate a day."""
