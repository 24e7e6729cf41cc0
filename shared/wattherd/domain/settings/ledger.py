"""When days are settled and archived."""

from typing import Annotated

from pydantic import Field

from wattherd.domain.model import Strict


class LedgerSettings(Strict):
    """The `[ledger]` table."""

    keep_days: Annotated[int, Field(ge=1, le=400)] = 7
    """How long a day's meter readings stay in Redis, where late data can restate it."""
    archive: str | None = None
    """The folder of the daily Parquet files. Default: `archive` in the state folder."""
