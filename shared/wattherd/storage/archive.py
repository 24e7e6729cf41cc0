"""Settled days as Parquet: `<portfolio>/<day>/r<revision>/{intervals,sessions}.parquet`."""

import io
import json
from collections.abc import Callable, Sequence
from dataclasses import fields
from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from pydantic import BaseModel

from wattherd.domain.errors import InputError
from wattherd.domain.ids import escape, unescape
from wattherd.domain.model import explained
from wattherd.domain.offers import Quote
from wattherd.files.durable import drafting, write_durably
from wattherd.settlement.metering import MeterLog
from wattherd.settlement.renames import Rename
from wattherd.settlement.statement import DayTotals, IntervalLine, SessionLine, Statement
from wattherd.settlement.terms import Terms

FORMAT = 1

_TOTALS, _TERMS = "wattherd_totals", "wattherd_terms"
_INSTANT = pl.Datetime("us", "UTC")
_TYPES: dict[Any, Any] = {Decimal: pl.Decimal(18, 2), str: pl.String, int: pl.Int64}
_LOG_TYPES = {
    "node": pl.String,
    "rated_kw": pl.Float64,
    "first": pl.Float64,
    "last": pl.Float64,
    "ended": pl.Boolean,
    "connector": pl.Int64,
    "asked_kwh": pl.Float64,
    "deadline": pl.Float64,
}
_READINGS = {"at": "read_at", "import_kwh": "import_register", "export_kwh": "export_register"}


class ParquetArchive:
    """A revision, once written, changes only by a rename, or when a driver is erased from it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def portfolios(self) -> list[str]:
        return sorted(unescape(path.name) for path in self._folder.glob("*") if path.is_dir())

    def days(self, portfolio: str) -> list[date]:
        folders = (self._folder / escape(portfolio)).glob(
            "[0-9][0-9][0-9][0-9]-[01][0-9]-[0-3][0-9]/r*"
        )
        return sorted({date.fromisoformat(folder.parent.name) for folder in folders})

    def revision(self, portfolio: str, day: date) -> int:
        """The day's newest revision; 0 if it is not archived."""
        names = (path.name[1:] for path in self._day(portfolio, day).glob("r*"))
        return max((int(name) for name in names if name.isdecimal()), default=0)

    def write(self, statement: Statement, logs: Sequence[MeterLog], terms: Terms) -> None:
        """All of the revision is on disk when this returns, and none of it if this raises."""
        totals = statement.totals
        intervals = _frame(IntervalLine, statement.intervals).with_columns(
            (pl.col("start", "end") * 1e6).cast(pl.Int64).cast(_INSTANT)
        )
        by_id = {log.session: log for log in logs}
        logs = [by_id[line.session] for line in statement.sessions]
        sessions = _frame(SessionLine, statement.sessions).with_columns(
            *(pl.Series(n, [vars(log)[n] for log in logs], kind) for n, kind in _LOG_TYPES.items()),
            *(
                pl.Series(column, [vars(log)[n].tolist() for log in logs], pl.List(pl.Float64))
                for n, column in _READINGS.items()
            ),
            pl.Series("quotes", [json.dumps(log.quotes) for log in logs], pl.String),
        )
        day = self._day(totals.portfolio, totals.day)
        notes = {_TOTALS: totals.model_dump_json(), _TERMS: terms.as_json()}
        with drafting(day / f"r{totals.revision}") as draft:
            draft.mkdir(exist_ok=True)
            for name, frame in (("intervals", intervals), ("sessions", sessions)):
                (draft / f"{name}.parquet").write_bytes(_parquet(frame, notes))

    def read(self, portfolio: str, day: date) -> tuple[Statement, list[MeterLog]] | None:
        """The day's newest statement, and the readings that it was made from."""
        if not (revision := self.revision(portfolio, day)):
            return None
        folder = self._day(portfolio, day) / f"r{revision}"
        intervals, _ = _read(folder / "intervals.parquet")
        sessions, notes = _read(folder / "sessions.parquet")
        intervals = intervals.with_columns(pl.col("start", "end").dt.epoch("s").cast(pl.Float64))
        statement = Statement(
            totals=DayTotals.model_validate_json(notes[_TOTALS]),
            intervals=tuple(map(IntervalLine.model_validate, intervals.to_dicts())),
            sessions=tuple(map(SessionLine.model_validate, sessions.to_dicts())),
        )
        return statement, _logs(sessions)

    def terms(self, portfolio: str, day: date) -> Terms | None:
        """Those of its newest revision. None for one that was written without any."""
        if not (revision := self.revision(portfolio, day)):
            return None
        path = self._day(portfolio, day) / f"r{revision}" / "intervals.parquet"
        _, notes = _read(path)
        with explained(path):
            return Terms.model_validate_json(notes[_TERMS]) if _TERMS in notes else None

    def is_known_incomplete(self) -> bool:
        """Whether the operator has said that days are lost for good."""
        return (self._folder / "incomplete").exists()

    def rename(self, rename: Rename) -> None:
        """In every revision. If it is cut short, a second call finishes it."""
        old, new = (self._folder / escape(name) for name in (rename.old, rename.new))
        if rename.kind == "portfolio" and old.exists():
            old.rename(new)
        folders = [new] if rename.kind == "portfolio" else sorted(self._folder.glob("*"))
        for path in (path for folder in folders for path in sorted(folder.glob("*/r*/*.parquet"))):
            frame, notes = _read(path)
            renamed = frame
            if rename.kind == "area" and "area" in frame.columns:
                renamed = frame.with_columns(pl.col("area", "node").replace(rename.old, rename.new))
            new_notes = {name: rename.in_json(text) for name, text in notes.items()}
            if new_notes != notes or not renamed.equals(frame):
                write_durably(path, _parquet(renamed, new_notes), replace=True)

    def rename_users(self, portfolio: str, rename: Callable[[MeterLog], str]) -> dict[str, str]:
        """Give each session, in every revision, the user from `rename`. Returns those changed."""
        changed: dict[str, str] = {}
        for path in sorted((self._folder / escape(portfolio)).glob("*/r*/sessions.parquet")):
            sessions, notes = _read(path)
            logs = _logs(sessions)
            users = [rename(log) for log in logs]
            if new := {g.session: u for g, u in zip(logs, users, strict=True) if u != g.user}:
                renamed = sessions.with_columns(pl.Series("user", users, pl.String))
                write_durably(path, _parquet(renamed, notes), replace=True)
                changed |= new
        return changed

    def _day(self, portfolio: str, day: date) -> Path:
        return self._folder / escape(portfolio) / day.isoformat()


def _frame(line: type[BaseModel], lines: Sequence[BaseModel]) -> pl.DataFrame:
    schema = {name: _TYPES.get(f.annotation, pl.Float64) for name, f in line.model_fields.items()}
    return pl.DataFrame([dict(each) for each in lines], schema=schema)


def _read(path: Path) -> tuple[pl.DataFrame, dict[str, str]]:
    content = path.read_bytes()
    try:
        metadata = pl.read_parquet_metadata(io.BytesIO(content))
        version, notes = int(metadata["wattherd_format"]), {_TOTALS: metadata[_TOTALS]}
        frame = pl.read_parquet(io.BytesIO(content))
    except (pl.exceptions.PolarsError, KeyError, ValueError):
        raise InputError("this is damaged, or not a file of the archive", file=path) from None
    if version > FORMAT:
        cause = f"this is archive format {version}; this Wattherd reads up to {FORMAT}"
        raise InputError(cause, file=path)
    return frame, notes | ({_TERMS: metadata[_TERMS]} if _TERMS in metadata else {})


def _logs(sessions: pl.DataFrame) -> list[MeterLog]:
    rows = sessions.to_dicts()
    for row in rows:
        row |= {name: np.array(row[column], np.float64) for name, column in _READINGS.items()}
        # Without the column, a session has one price for all its energy.
        only = [] if row["quoted_per_mwh"] is None else [[row["quoted_per_mwh"]]]
        row["quotes"] = tuple(Quote(*q) for q in json.loads(row.get("quotes", "[]")) or only)
    return [MeterLog(*(row[f.name] for f in fields(MeterLog))) for row in rows]


def _parquet(frame: pl.DataFrame, notes: dict[str, str]) -> bytes:
    content = io.BytesIO()
    frame.write_parquet(content, metadata={"wattherd_format": str(FORMAT), **notes})
    return content.getvalue()
