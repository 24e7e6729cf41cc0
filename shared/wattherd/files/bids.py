"""Bids out, and cleared volumes back in, as CSV or JSON."""

from itertools import pairwise
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from wattherd.domain.errors import InputError
from wattherd.domain.model import explain
from wattherd.domain.positions import Bid, Cleared, Unit, Volume
from wattherd.domain.time import to_iso
from wattherd.files.names import key, listed, squash
from wattherd.files.reading import ReadOptions
from wattherd.files.source import Source, open_sources
from wattherd.files.units import KW_PER, KWH_PER
from wattherd.files.write import write_csv

_VOLUME_COLUMNS: dict[str, Unit] = {"volumemw": "MW", "volumekwh": "kWh"}
_MOST_ROWS = 10_000


def write_bid(path: Path, bid: Bid) -> None:
    """JSON if the name ends in `.json`, else CSV. A reader never sees half a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        if path.suffix.lower() == ".json":
            partial.write_text(bid.model_dump_json(indent=1) + "\n", encoding="utf-8")
        else:
            rows = (
                (bid.id, bid.revision, to_iso(curve.start), to_iso(curve.end), p.price, p.volume)
                for curve in bid.curves
                for p in curve.points
            )
            header = ("bid", "revision", "start", "end", "price", f"volume_{bid.unit.lower()}")
            write_csv(partial, header, rows)
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def read_cleared(path: Path) -> Cleared:
    """JSON as on the topic, or a table of `start`, `end`, and `volume_mw` or `volume_kwh`."""
    source, *more = open_sources(path)
    if more:
        raise InputError("cleared volumes come in one file at a time", file=path)
    try:
        if source.syntax == "json":
            return Cleared.model_validate_json(source.data)
        return _from_table(source)
    except ValidationError as error:
        raise InputError(explain(error), file=path) from None


def _from_table(source: Source) -> Cleared:
    from wattherd.files.tables import read_table

    table = read_table(source, ReadOptions())
    names = [squash(name) if key(name) == "volume" else key(name) for name in table.names]
    given = [name for name in _VOLUME_COLUMNS if name in names]
    if len(given) != 1 or not {"start", "end"} <= set(names):
        wanted = "start, end, and either volume_mw or volume_kwh"
        raise table.error(f"the columns must be {wanted}, not {listed(table.names)}")
    if len(table.lines) > _MOST_ROWS:
        raise table.error(f"there are more than {_MOST_ROWS:,} rows", _MOST_ROWS)
    if not table.kept.all():
        raise table.error("there are more cells than in the header", int(np.argmin(table.kept)))
    starts, ends = (table.cells[names.index(name)].fill_null("") for name in ("start", "end"))
    column, unit, volumes = names.index(given[0]), _VOLUME_COLUMNS[given[0]], []
    amounts = table.amounts(column, unit.lower(), KW_PER if unit == "MW" else KWH_PER)
    for row, volume in enumerate(amounts.tolist()):
        if np.isnan(volume):
            written = (table.cells[column][row] or "")[:40]
            raise table.error(f"volume: {written!r} is not a number of {unit}", row)
        try:
            volumes.append(Volume(start=starts[row].strip(), end=ends[row].strip(), volume=volume))
        except ValidationError as error:
            raise table.error(explain(error), row) from None
    order = sorted(range(len(volumes)), key=lambda row: volumes[row].start)
    for earlier, row in pairwise(order):
        if volumes[row].start < volumes[earlier].end:
            raise table.error(f"the interval overlaps that of line {table.lines[earlier]}", row)
    return Cleared(unit=unit, volumes=tuple(volumes[row] for row in order))
