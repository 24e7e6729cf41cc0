"""When days are settled and archived."""

from pathlib import Path
from typing import Annotated

from pydantic import Field

from wattherd.domain.model import Strict


class LedgerSettings(Strict):
    """The `[ledger]` table."""

    refresh_minutes: Annotated[int, Field(ge=1, le=1440)] = 60
    """How often new readings, prices and positions are settled."""
    keep_days: Annotated[int, Field(ge=1, le=60)] = 7
    """How long a day's meter readings stay in Redis before they move to the archive."""
    archive: Path | None = None
    """The folder of the daily Parquet files. Default: `archive` in the state folder."""
