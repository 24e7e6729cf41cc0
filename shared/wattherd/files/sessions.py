"""Charging sessions from any table that has a plug-in, a plug-out or duration, and an energy."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from wattherd.domain.arrays import Bools, Floats, Ints, Texts
from wattherd.domain.products import PRODUCTS
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import DAY, MINUTE, to_iso
from wattherd.files.names import plain
from wattherd.files.numbers import encode, is_ambiguous
from wattherd.files.reading import OWN_SESSIONS, REPEAT, Findings, ReadOptions, ReadResult
from wattherd.files.session_columns import PATTERNS, find_column, layout_of, session_columns
from wattherd.files.source import Paths, open_sources
from wattherd.files.stays import read_stays
from wattherd.files.table import MISSING, Table
from wattherd.files.tables import read_table
from wattherd.files.times import span_too_long
from wattherd.files.units import KW_PER, KWH_PER, unit_in
from wattherd.files.write import FORMULA_START

_LARGEST_LIKELY_KWH = 500
_LARGEST_KWH = 100_000
_PLAIN_BYTES = bytes(range(ord("!"), ord("~") + 1)).replace(b"'", b"")


@dataclass(frozen=True)
class _Part:
    """The usable sessions of one file, by arrival."""

    file: str
    sessions: Sessions
    lines: Ints
    found: Findings


def read_sessions(paths: Paths, options: ReadOptions | None = None) -> ReadResult[Sessions]:
    """The usable sessions of one or more files, by arrival and with distinct ids."""
    options = options or ReadOptions()
    return sessions_in(read_table(s, options, session_columns) for s in open_sources(paths))


def sessions_in(tables: Iterable[Table]) -> ReadResult[Sessions]:
    parts = list(map(_read_part, tables))
    found = Findings.merged([part.found for part in parts])
    sessions = parts[0].sessions
    if len(parts) > 1:
        sessions = Sessions.join(_without_overlap(parts, found))
        sessions = sessions.take(np.argsort(sessions.arrival, kind="stable"))
        ids = _distinct(pl.Series(sessions.id.tolist(), dtype=pl.String), found)
        sessions = replace(sessions, id=ids.to_numpy())
    if not len(sessions):
        raise found.nothing_usable(parts[0].file)
    hours = sessions.stay_hours
    suspect = {
        "longer_than_7_days": hours > 7 * 24,
        "mean_power_over_22_kw": sessions.energy_kwh > 22 * hours,
        "mean_power_over_max_kw": sessions.energy_kwh > 1.001 * sessions.max_kw * hours,
    }
    found.suspect |= {reason: int(rows.sum()) for reason, rows in suspect.items() if rows.any()}
    return ReadResult(sessions, found)


def _without_overlap(parts: list[_Part], found: Findings) -> list[Sessions]:
    """Exports overlap, renumber and round, so minutes and energy tell a session seen before."""
    seen, fresh = np.empty(0, np.uint64), []
    for part in parts:
        sessions = part.sessions
        minutes = sessions.arrival // MINUTE, sessions.departure // MINUTE
        alike = pl.DataFrame([*minutes, sessions.energy_kwh.round(2)], orient="col")
        marks = alike.hash_rows().to_numpy()
        again = np.isin(marks, seen)
        seen = np.r_[seen, marks]
        fresh.append(sessions.take(~again))
        rows = np.flatnonzero(again)[np.argsort(part.lines[again])]
        texts = [f"{sessions.id[row]},{to_iso(sessions.arrival[row])}" for row in rows]
        found.skip(part.file, "also_in_an_earlier_file", part.lines[rows], texts)
    return fresh


def _read_part(table: Table) -> _Part:
    layout, found = layout_of(table), table.found
    found.format, found.rows = layout.name, len(table.lines)
    numbers = read_stays(table, layout, find_column(table, "stated_departure"))
    arrival, departure = numbers["arrival"], numbers["departure"]
    numbers["energy_kwh"] = energy_kwh = _energy_kwh(table)
    table.skip("no_plug_in", np.isnan(arrival))
    table.skip("no_plug_out", np.isnan(departure))
    table.skip("no_energy", np.isnan(energy_kwh))
    table.skip("plug_out_not_after_plug_in", departure <= arrival)
    if layout.name == OWN_SESSIONS:
        table.skip("energy_negative", energy_kwh < 0)
    table.skip("energy_not_positive", energy_kwh <= 0)
    table.skip("energy_over_100_mwh", energy_kwh > _LARGEST_KWH)
    table.skip("longer_than_a_year", departure - arrival > 366 * DAY)
    numbers |= _car_columns(table) | _driver_input(table, numbers)
    if problem := span_too_long(np.where(table.kept, arrival, np.nan)):
        raise table.error(*problem)
    texts = {
        name: find_column(table, name) for name in ("id", "user", "site", "station", "product")
    }
    _skip_repeats(table, numbers, any(texts[n] is not None for n in ("id", "user", "station")))
    if not np.isnan(arrival).all():
        found.first, found.last = float(np.nanmin(arrival)), float(np.nanmax(arrival))
    rows = np.flatnonzero(table.kept)[_sorting(arrival[table.kept])]
    columns: dict[str, Any] = {name: values.take(rows) for name, values in numbers.items()}
    columns["id"] = _ids(table, texts.pop("id"), rows)
    for name, column in texts.items():
        if column is not None:
            columns[name] = _labels(table, name, column, rows)
    return _Part(table.file, Sessions.of(**columns), table.lines[rows], found)


def _sorting(instants: Floats) -> Ints | slice:
    """The order that sorts instants and leaves equal ones as they are."""
    if (instants[1:] >= instants[:-1]).all():
        return slice(None)
    seconds = instants.astype(np.int64)
    if (seconds != instants).any():
        return np.argsort(instants, kind="stable")
    # With the row number packed in, a plain sort does it, several times as fast as an argsort.
    bits = len(seconds).bit_length()
    return np.sort(seconds << bits | np.arange(len(seconds))) & ((1 << bits) - 1)


def _energy_kwh(table: Table) -> Floats:
    column = find_column(table, "energy_kwh")
    if column is None and table.has("energykwh"):
        return np.full(len(table.lines), np.nan)
    if column is None:
        raise table.lacks("the energy", "energy_kwh")
    name = table.names[column]
    given = table.options.energy_unit or ""
    unit = unit_in(KWH_PER, given, table.unit_in_cells(column), name)
    values = table.amounts(column, unit or "kwh", KWH_PER)
    if unit == "wh" and not table.options.decimal and not (values >= 1000).any():
        for text in filter(is_ambiguous, table.sample(column)):
            raise table.error(f"is {text!r} thousands of Wh? Give --decimal point or comma")
    if unit is None and table.found.format != "Norway residential":
        positive = values[values > 0]
        if len(positive) and np.median(positive) > _LARGEST_LIKELY_KWH:
            raise table.error(
                f"{name!r} has no unit, and {np.median(positive):g} is a lot for a session in kWh; "
                "give the unit with --energy-unit Wh or --energy-unit kWh"
            )
        table.found.assume(f"{name!r} is in kWh; --energy-unit says otherwise")
    return values / 1000 if unit == "wh" else values * KWH_PER[unit or "kwh"]


def _scaled(table: Table, column: int, units: dict[str, float], ours: str) -> Floats:
    unit = unit_in(units, table.unit_in_cells(column), table.names[column]) or ours
    return table.amounts(column, unit, units) * units[unit]


def _car_columns(table: Table) -> dict[str, Floats]:
    columns = {}
    if (column := find_column(table, "max_kw")) is not None:
        max_kw = _scaled(table, column, KW_PER, "kw")
        if table.found.format == OWN_SESSIONS and not (max_kw > 0).all():
            written = table.cells[column].str.contains(r"\S").fill_null(False).to_numpy()
            table.skip("max_kw_not_positive", written & ~(max_kw > 0))
        columns["max_kw"] = np.where(max_kw > 0, max_kw, np.nan)
    if (column := find_column(table, "battery_kwh")) is not None:
        battery_kwh = _scaled(table, column, KWH_PER, "kwh")
        columns["battery_kwh"] = np.where(battery_kwh > 0, battery_kwh, np.nan)
    if (column := find_column(table, "arrival_soc")) is not None:
        soc = table.numbers(column, "%")
        in_percent = "%" in table.names[column] + table.unit_in_cells(column)
        if in_percent or (soc > 1).sum() > (soc <= 1).sum():
            soc = soc / 100
        columns["arrival_soc"] = np.where((soc >= 0) & (soc <= 1), soc, np.nan)
    return columns


def _driver_input(table: Table, numbers: dict[str, Floats]) -> dict[str, Floats]:
    """What drivers said at plug-in, less the rows where it is only a copy of what happened."""
    said = {name: values for name, values in numbers.items() if name == "stated_departure"}
    if (column := find_column(table, "stated_energy_kwh")) is not None:
        said["stated_energy_kwh"] = _scaled(table, column, KWH_PER, "kwh")
    copied = np.zeros(len(table.lines), dtype=bool)
    for column in table.find(*PATTERNS["claimed"]):
        claimed = table.cells[column].str.strip_chars().str.to_lowercase()
        copied |= ~claimed.is_in(["true", "1", "1.0", "yes", "wahr"]).fill_null(False).to_numpy()
    if len(said) == 2 and table.found.format != OWN_SESSIONS:
        same_time = said["stated_departure"] == numbers["departure"]
        copied |= same_time & (said["stated_energy_kwh"] == numbers["energy_kwh"])
    if said and (count := int((copied & table.kept).sum())):
        table.found.assume(
            f"in {count:,} unclaimed rows the driver's input is a copy of the outcome; left it out"
        )
    return {name: np.where(copied | (values <= 0), np.nan, values) for name, values in said.items()}


def _shared(marks: NDArray[np.number]) -> Bools:
    """Which marks occur more than once. Sorting is the quickest way to learn that none does."""
    ordered = np.sort(marks)
    return np.isin(marks, ordered[1:][ordered[1:] == ordered[:-1]])


def _skip_repeats(table: Table, numbers: dict[str, Floats], identified: bool) -> None:
    """Skip rows that repeat in every cell, unless they might as well be two cars alike."""
    # Any blend of a row's numbers will do to find the few rows whose texts are worth comparing.
    marks = numbers["arrival"] * np.pi + numbers["departure"] * np.e + numbers["energy_kwh"]
    rows = np.flatnonzero(_shared(marks) & table.kept)
    repeated = np.zeros(len(marks), dtype=bool)
    repeated[rows] = ~pl.Series(table.row_texts(rows), dtype=pl.String).is_first_distinct()
    if identified:
        table.skip(REPEAT, repeated)
    elif repeated.any():
        table.found.suspect[REPEAT] = int(repeated.sum())
        table.found.assume(
            f"{repeated.sum():,} rows repeat earlier ones; with no id, user or station to tell, "
            "kept them as different cars"
        )


def _clean(cells: pl.Series) -> pl.Series:
    """Text as its writer meant it: trimmed, composed, and without a guard against formulas."""
    cells = cells.fill_null("")
    if not cells.str.join().item().encode().translate(None, _PLAIN_BYTES):
        return cells
    cells = cells.str.strip_chars().str.strip_chars("\0").str.normalize("NFC")
    cells = cells.str.replace_all("\xa0", " ", literal=True)
    return cells.str.replace(f"^'({FORMULA_START})", "${1}")


def _ids(table: Table, column: int | None, rows: Ints) -> Texts:
    """A row with no id is named by its number."""
    if column is None:
        return pl.Series(rows + 1).cast(pl.String).to_numpy()
    ids = _clean(table.cells[column]).rechunk().gather(rows)
    if (blank := ids == "").any():
        ids = ("row " + pl.Series(rows + 1).cast(pl.String)).zip_with(blank, ids)
    return _distinct(ids, table.found).to_numpy()


def _distinct(ids: pl.Series, found: Findings) -> pl.Series:
    while _shared(ids.hash().to_numpy()).any() and ids.is_duplicated().any():
        found.assume("some sessions share an id; added #2, #3, … to the later ones")
        name, nth = pl.col("id"), pl.int_range(1, pl.len() + 1).over("id")
        renamed = pl.when(nth == 1).then(name).otherwise(pl.format("{}#{}", name, nth))
        ids = ids.to_frame("id").select(renamed).to_series()
    return ids


def _note_lookalikes(table: Table, sites: Texts) -> None:
    spellings: dict[str, str] = {}
    for site in sorted(set(sites[:10_000])):
        if (other := spellings.setdefault(plain(site).rstrip("."), site)) != site:
            table.found.assume(f"{other!r} and {site!r} are two sites, though they look alike")
            return


def _labels(table: Table, name: str, column: int, rows: Ints) -> Texts:
    """A column of few distinct texts, each held once in memory."""
    distinct, codes = encode(table.cells[column])
    labels = _clean(distinct).to_numpy()
    if table.found.format != OWN_SESSIONS:
        labels[distinct.str.strip_chars().is_in(MISSING).to_numpy()] = ""
    if name == "product":
        labels = np.array([plain(label) for label in labels], dtype=object)
        if unknown := sorted(set(labels) - {"", *PRODUCTS}):
            table.found.assume(
                f"ignored products such as {unknown[0]!r}: ours are {', '.join(PRODUCTS)}"
            )
            labels[np.isin(labels, unknown)] = ""
    if name == "site":
        _note_lookalikes(table, labels)
    return labels.take(codes.take(rows))
