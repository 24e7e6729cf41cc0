"""Bids out, and cleared volumes back in, as CSV or JSON."""

from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from wattherd.domain.errors import InputError
from wattherd.domain.model import explained
from wattherd.domain.positions import Bid, Cleared, Unit, Volume
from wattherd.domain.time import to_iso
from wattherd.files.durable import drafting
from wattherd.files.names import key, listed, squash
from wattherd.files.reading import ReadOptions
from wattherd.files.source import Source, open_sources
from wattherd.files.units import KW_PER, KWH_PER
from wattherd.files.write import csv_text

if TYPE_CHECKING:
    from wattherd.files.table import Table

_VOLUME_COLUMNS: dict[str, Unit] = {"volumemw": "MW", "volumekwh": "kWh"}
_MOST_ROWS = 10_000
_WITHDRAWN = "withdrawn"


def write_bid(path: Path, bid: Bid) -> None:
    """JSON if the name ends in `.json`, else CSV. A reader never sees half a file."""
    as_json = path.suffix.lower() == ".json"
    text = bid.model_dump_json(indent=1) + "\n" if as_json else bid_csv(bid)
    with drafting(path) as draft:
        draft.write_bytes(text.encode())  # An exchange's program reads it, so it has no mark.


def bid_csv(bid: Bid) -> str:
    rows = (
        (bid.id, bid.revision, to_iso(curve.start), to_iso(curve.end), p.price, p.volume)
        for curve in bid.curves
        for p in curve.points
    )
    return csv_text(
        ("bid", "revision", "start", "end", "price", f"volume_{bid.unit.lower()}"), rows
    )


def read_cleared(path: Path) -> Cleared:
    """JSON as on the topic, or a table of `start`, `end`, and `volume_mw` or `volume_kwh`.

    A table may have a `price`, and the word `withdrawn` in place of a volume.
    """
    source, *more = open_sources(path)
    if more:
        raise InputError("cleared volumes come in one file at a time", file=path)
    if source.syntax != "json":
        return _from_table(source)
    with explained(path):
        return Cleared.model_validate_json(source.data)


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
    prices = _prices(table)
    for row, volume in enumerate(amounts.tolist()):
        written = (table.cells[column][row] or "")[:40]
        if np.isnan(volume) and squash(written) != _WITHDRAWN:
            raise table.error(f"volume: {written!r} is not a number of {unit}", row)
        interval = {"start": starts[row].strip(), "end": ends[row].strip(), "price": prices[row]}
        with explained(source.name, int(table.lines[row])):
            volumes.append(Volume(**interval, volume=None if np.isnan(volume) else volume))
    order = sorted(range(len(volumes)), key=lambda row: volumes[row].start)
    for earlier, row in pairwise(order):
        if volumes[row].start < volumes[earlier].end:
            raise table.error(f"the interval overlaps that of line {table.lines[earlier]}", row)
    with explained(source.name):
        return Cleared(unit=unit, volumes=tuple(volumes[row] for row in order))


def _prices(table: "Table") -> list[float | None]:
    """By row, where there is a column of them."""
    columns = [n for n, name in enumerate(table.names) if "price" in squash(name)]
    if len(columns) > 1:
        raise table.error(f"there are several prices: {listed(table.names[n] for n in columns)}")
    if not columns:
        return [None] * len(table.lines)
    cells, prices = table.cells[columns[0]], table.numbers(columns[0])
    for row in np.flatnonzero(np.isnan(prices)).tolist():
        if written := (cells[row] or "").strip()[:40]:
            raise table.error(f"price: {written!r} is not a number", row)
    per_mwh = 1000 if "kwh" in squash(table.names[columns[0]]) else 1
    return [None if np.isnan(price) else price * per_mwh for price in prices.tolist()]
