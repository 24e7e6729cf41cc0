"""The OCPP gateway."""

from wattherd.domain.model import Strict


class OcppSettings(Strict):
    """The `[ocpp]` table."""
