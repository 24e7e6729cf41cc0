"""What plans aim for."""

from wattherd.domain.model import Strict


class PlanningSettings(Strict):
    """The `[planning]` table."""
