"""What drivers pay."""

from wattherd.domain.model import Strict


class BillingSettings(Strict):
    """The `[billing]` table."""
