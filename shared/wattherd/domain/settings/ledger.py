"""When days are settled and archived."""

from wattherd.domain.model import Strict


class LedgerSettings(Strict):
    """The `[ledger]` table."""
