"""How forecasts are made."""

from wattherd.domain.model import Strict


class ForecastSettings(Strict):
    """The `[forecast]` table."""
