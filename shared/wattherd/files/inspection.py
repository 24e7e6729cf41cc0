"""Reads a file of unknown kind."""

import re
from collections.abc import Iterable
from dataclasses import replace

from wattherd.domain.errors import InputError
from wattherd.domain.series import Series
from wattherd.domain.sessions import Sessions
from wattherd.files.bdew import is_bdew
from wattherd.files.load import is_e_redes, load_in, names_a_load, read_base_load, read_bdew
from wattherd.files.names import key, listed, matching
from wattherd.files.omie import is_omie
from wattherd.files.price_table import names_a_price, read_price_table
from wattherd.files.prices import join_prices, read_price_file, read_prices
from wattherd.files.publishers import UNKNOWN, publisher_of
from wattherd.files.reading import Kind, ReadOptions, ReadResult
from wattherd.files.session_columns import PATTERNS, layout_of, session_columns
from wattherd.files.sessions import read_sessions, sessions_in
from wattherd.files.source import Paths, open_sources
from wattherd.files.table import Table
from wattherd.files.tables import read_table
from wattherd.files.zones import zone_code

AnyResult = ReadResult[Sessions] | ReadResult[Series]


def inspect_files(
    paths: Paths, options: ReadOptions, kind: Kind | None = None
) -> tuple[Kind, AnyResult]:
    """What the files hold. The first of them decides the kind, unless it is given."""
    options = replace(options, inspecting=True)
    if kind == "sessions":
        return kind, read_sessions(paths, options)
    if kind is not None:
        return kind, (read_prices if kind == "prices" else read_base_load)(paths, options)
    sources = list(open_sources(paths))
    if sources[0].syntax == "xml" or is_omie(sources[0]):
        return "prices", join_prices(
            [read_price_file(source, options) for source in sources], options
        )
    if is_bdew(sources[0]):
        return "load", read_bdew(sources[0], options)
    table = read_table(sources.pop(0), options, _needed)
    if (kind := _known_kind(table)) is None:
        kind = _likely_kind(table)
        table.found.assume(f"the columns look like {kind}; --kind says otherwise")
    try:
        if kind == "prices":
            others = [read_price_file(source, options) for source in sources]
            return kind, join_prices([read_price_table(table), *others], options)
        tables = [table, *(read_table(source, options) for source in sources)]
        return kind, sessions_in(tables) if kind == "sessions" else load_in(tables)
    except InputError as error:
        if error.file == table.file or "found no column" not in error.cause:
            raise
        cause = f"{error.cause}. It is read as {kind}, like {table.file}; give one kind at a time"
        raise InputError(cause, file=error.file, line=error.line) from None


def _needed(names: list[str], options: ReadOptions) -> Iterable[int]:
    """Every column, unless the names leave no doubt that these are sessions."""
    signs = (("arrival",), ("departure", "duration"), ("energy_kwh",), ("user", "station"))
    if all(any(matching(names, PATTERNS[role]) for role in roles) for roles in signs):
        return session_columns(names, options)
    return range(len(names))


def _known_kind(table: Table) -> Kind | None:
    given = table.options.columns.keys()
    if layout_of(table).keys or given & {"arrival", "departure", "energy_kwh"}:
        return "sessions"
    if is_e_redes(table) or "load" in given:
        return "load"
    return "prices" if publisher_of(table) is not UNKNOWN or "price" in given else None


def _likely_kind(table: Table) -> Kind:
    options, names = table.options, [*table.names, table.title]

    def has(*roles: str) -> bool:
        patterns = (pattern for role in roles for pattern in PATTERNS[role])
        return bool(options.columns.keys() & roles or matching(table.names, patterns))

    if has("arrival", "date", "time") and has("departure", "duration") and has("energy_kwh"):
        if has("user", "station") or not _is_unbroken(table):
            return "sessions"
        return "prices" if table.has("start", "price") else "load"
    if any(map(names_a_price, names)) or any(map(zone_code, names)) or options.price_unit:
        return "prices"
    if any(re.search("arriv|plug|session|ankunft", key(name)) for name in table.names):
        return "sessions"
    if any(map(names_a_load, names)) or options.load_unit or options.yearly_kwh:
        return "load"
    raise table.error(
        f"cannot tell sessions, prices or load from the columns {listed(table.names)}; "
        "say which with --kind, and name columns with --column"
    )


def _is_unbroken(table: Table) -> bool:
    """Whether rows mostly begin where the one before ends, as a meter's intervals do."""
    starts, ends = table.find(*PATTERNS["arrival"]), table.find(*PATTERNS["departure"])
    if not starts or not ends or len(table.lines) < 3:
        return False
    joined = table.cells[starts[-1]].is_in(table.cells[ends[-1]].implode()).sum()
    return table.cells[starts[-1]].n_unique() > 2 and joined >= 0.95 * (len(table.lines) - 1)
