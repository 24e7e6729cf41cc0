"""Prices from a table: a known publisher's, our own, or any other."""

import math
import re
from typing import Literal

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.time import MINUTE
from wattherd.files import limits
from wattherd.files.a44 import OTHER_AUCTION
from wattherd.files.axis import TimeAxis, read_axis, unfold_hours
from wattherd.files.clocks import zone_in_name
from wattherd.files.intervals import read_intervals
from wattherd.files.joining import FileIntervals
from wattherd.files.names import key, listed, plain, words
from wattherd.files.numbers import to_number
from wattherd.files.publishers import (
    BENCHMARK,
    OWN,
    UNKNOWN,
    Publisher,
    correct_times,
    publisher_of,
)
from wattherd.files.session_columns import PATTERNS
from wattherd.files.table import Table
from wattherd.files.times import zone_for_zoneless
from wattherd.files.units import currency_in, is_price_unit, price_factor
from wattherd.files.zones import choose_series, find_series, label, zone_code

Side = Literal["price", "long", "short"]

_PRICE_WORD = re.compile(r"pri[csx]|prec[io]|preis|prijs|prezz|lmp|lbmp|hinta|cena|spot|tarif|rrp")
_NOT_A_VALUE = re.compile(
    r".*id|version.*|sequence|voltage|index|row|no|nr|column1|unnamed\d*|year|month|day|week"
)
_ZONE_COLUMNS = (
    r"pnodename|(?:price|delivery|bidding|market)?(?:area|zone)(?:name|code)?|mapcode",
    r"node(?:name)?|settlementpoint(?:name)?|location|region(?:id)?|hub|country|name",
)
_UNIT_COLUMNS = "units?|uom|einheit|currency|wahrung|valuta"
_BRACKETED_UNIT = re.compile(r"(?i)[(\[]([^\s()\[\]]+/[km]wh)[)\]]")
_CROWNS = {"NO": "NOK", "SE": "SEK", "DK": "DKK"}
_SIDES = {
    "long": re.compile(r"^\+|positive|long|surplus|excess|ue?berdeckt|imbl.purchase"),
    "short": re.compile(r"^-|negative|short|deficit|unterdeckt|imbl.sales"),
}


def names_a_price(name: str) -> bool:
    return bool(_PRICE_WORD.search(plain(name)) or (currency_in(name) and price_factor(name)))


def read_price_table(table: Table, side: Side = "price") -> FileIntervals:
    table = unfold_hours(table)
    publisher = publisher_of(table)
    found = table.found
    found.format = publisher.name
    found.rows = len(table.lines) + sum(found.skipped.values()) - int((~table.kept).sum())
    table, zone = _one_series(table)
    axis = correct_times(table, read_axis(table, publisher.date_order), publisher)
    column, zone = _price_column(table, axis, publisher, side, zone)
    table.use(side, column)
    if publisher is UNKNOWN and axis.is_bare and table.named("start") is None:
        found.assume(f"each time starts its interval; if not, give --column end={axis.name!r}")
    values, currency = _per_mwh(table, column, publisher, zone)
    start, end = read_intervals(table, axis, _resolve_zone(table, axis, publisher), values, "price")
    if publisher is UNKNOWN and table.named(side) is None:
        _refuse_sessions(table, start, end)
    table.skip("no_price (n/e)", table.cells[column].eq_missing("n/e").to_numpy())
    table.skip("no_price", ~(np.abs(values) < limits.PRICE_PER_MWH))
    rows = table.kept
    return FileIntervals(
        table.file, start[rows], end[rows], values[rows], table.lines[rows], found, currency, zone
    )


def _refuse_sessions(table: Table, start: Floats, end: Floats) -> None:
    """Sessions may have a price too, but they keep to no market's intervals."""
    irregular = np.mean(start % (5 * MINUTE) > 0) > 0.5 or len(set(end - start)) > 1 + len(end) / 2
    if irregular and table.find(*PATTERNS["energy_kwh"], *PATTERNS["user"], *PATTERNS["station"]):
        raise table.error(
            "these look like charging sessions, not prices; if they are prices, say so with "
            "--column price=NAME"
        )


def _one_series(table: Table) -> tuple[Table, str | None]:
    """Narrow a table that has a row for each zone, node or auction, and name the zone."""
    rows, zone = np.ones(len(table.lines), dtype=bool), None
    for column in table.find(*_ZONE_COLUMNS)[:1]:
        cells = table.cells[column].str.normalize("NFKC").str.strip_chars()
        names = cells.drop_nulls().unique(maintain_order=True).to_list()
        wanted = table.options.price_zone
        if len(names) > 1 or not wanted or find_series(table.names, wanted) is None:
            zone = names[choose_series(names, table.options, table.found, table.file)]
            rows &= cells.fill_null(zone).eq(zone).to_numpy()
    for column in table.find("product"):
        ways = table.cells[column].str.extract(r"^(POS|NEG)_\d")
        if names := ways.drop_nulls().unique(maintain_order=True).to_list():
            zone = names[choose_series(names, table.options, table.found, table.file)]
            rows &= ways.fill_null(zone).eq(zone).to_numpy()
    for column in table.find("sequence|tendernumber")[:1]:
        number = table.cells[column].str.extract(r"(\d+)").cast(float).fill_null(1).to_numpy()
        # Of day-ahead prices, sequence 2 is another exchange's, even where it stands alone.
        first = 1 if table.find("dayaheadprice.*") else number[rows].min()
        if (number[rows] > first).all():
            raise table.error(OTHER_AUCTION)
        if (number[rows] > first).any():
            table.found.assume("took the first auction of each day, which is the main one")
            rows &= number == first
    table.found.other_rows = int((~rows & table.kept).sum())
    table = table if rows.all() else table.take(rows)
    for column in table.find("rowiscurrent"):
        stale = table.cells[column].str.strip_chars().str.to_lowercase().eq_missing("false")
        table.skip("replaced_by_a_later_version", stale.to_numpy())
        table = table.take(table.kept)
    return table, zone


def value_columns(table: Table, axis: TimeAxis) -> list[int]:
    """The columns of numbers that are neither times nor ids."""

    def is_numeric(column: int) -> bool:
        sample = table.sample(column)[:12]
        return 2 * sum(not math.isnan(to_number(text, ".")) for text in sample) >= len(sample) > 0

    numeric = [c for c in range(len(table.names)) if c not in axis.columns and is_numeric(c)]
    return [c for c in numeric if not _NOT_A_VALUE.fullmatch(key(table.names[c]))] or numeric


def _price_column(
    table: Table, axis: TimeAxis, publisher: Publisher, side: Side, zone: str | None
) -> tuple[int, str | None]:
    """The column to read, and the zone if the file names it."""
    options, numeric = table.options, value_columns(table, axis)
    headed = (re.search(r"(?:BZN|SCA|MBA|CTA)\|(\S+)", name, re.I) for name in table.names)
    in_header = list(dict.fromkeys(match[1] for match in headed if match))
    names = [table.names[column] for column in numeric]
    picked = find_series(names, options.price_zone) if options.price_zone else None
    if zone is None and len(in_header) == 1:
        zone = in_header[0]
        if picked is None:
            choose_series(in_header, options, table.found, table.file)
    if (given := table.named(side)) is not None:
        return given, zone
    own = table.find(publisher.series) if publisher.series else []
    columns = _likely_prices(table, [c for c in numeric if c in own] or numeric, side)
    if picked is None:
        columns = _in_one_currency(table, columns)
    if picked is not None and (side == "price" or len(columns) > 1):
        table.found.choices = [label(name) for name in names]
        return numeric[picked], zone or zone_code(names[picked])
    if not columns:
        raise table.lacks("the price", side)
    names = [table.names[column] for column in columns]
    alike = all(table.cells[c].equals(table.cells[columns[0]]) for c in columns[1:])
    if alike and not any(map(zone_code, names)):
        return columns[0], zone
    if zone is not None:
        # --price-zone has picked the rows, so it cannot pick the column too.
        cause = f"it has several prices; pick one with --column {side}=NAME: {listed(names)}"
        if not options.inspecting:
            raise table.error(cause)
        table.found.assume(f"{cause}. The first is shown here")
        return columns[0], zone
    chosen = choose_series(names, options, table.found, table.file, publisher.usual_series)
    return columns[chosen], zone or zone_code(names[chosen])


def _likely_prices(table: Table, numeric: list[int], side: Side) -> list[int]:
    named = [c for c, name in enumerate(table.names) if names_a_price(name)]
    if zones := [c for c in numeric if zone_code(table.names[c])]:
        return numeric if len(zones) > 1 else sorted({*zones, *(set(named) & set(numeric))})
    prices = [column for column in named if column in numeric]
    if side != "price":
        sided = [c for c in prices or numeric if _SIDES[side].search(plain(table.names[c]))]
        if sided:
            return sided
    imbalance = r"imbalanceprice.*|imblsalesprice.*|balancingpowerconsumptionprice.*"
    spot = r"totallmp.*|lmp|lbmp|price", r"dayahead.*", r"spotprice.*"
    for pattern in (*spot, imbalance) if side == "price" else (imbalance, *spot):
        if best := [c for c in prices if re.fullmatch(pattern, key(table.names[c]))]:
            if others := [table.names[c] for c in prices if c not in best and "lmp" not in pattern]:
                table.found.assume(f"did not read {listed(others, 4)}; see --column {side}=NAME")
            return best
    return prices or table.find("dayaheadprice|price") or numeric or named[:1]


def _in_one_currency(table: Table, columns: list[int]) -> list[int]:
    """Of prices in several currencies, those in the one that was asked for, or else in euros."""
    currencies = {column: currency_in(table.names[column]) for column in columns}
    asked = table.options.currency or currency_in(table.options.price_unit or "")
    wanted = (asked or "EUR", *table.options.exchange_rates)
    first = next((currency for currency in wanted if currency in currencies.values()), None)
    kept = [column for column in columns if currencies[column] == first]
    if not kept or len(kept) == len(columns) or None in currencies.values():
        return columns
    if not asked:
        table.found.assume("took the prices in EUR; --price-unit picks another currency")
    return kept


def _per_mwh(
    table: Table, column: int, publisher: Publisher, zone: str | None
) -> tuple[Floats, str | None]:
    name, given = table.names[column], table.options.price_unit or ""
    if given and not is_price_unit(given):
        raise table.error(f"--price-unit {given} is no unit we know; write as EUR/MWh or ct/kWh")
    beside = [text for c in table.find(_UNIT_COLUMNS) for text in table.sample(c)]
    if odd := [unit for unit in _BRACKETED_UNIT.findall(name) if not is_price_unit(unit)]:
        if not given:
            raise table.error(f"{odd[0]} is no unit we know; give --price-unit, such as ct/kWh")
        name = name.replace(odd[0], "")
    stated = [table.unit_in_cells(column), name, *beside[:1], *beside[-1:], table.title]
    # A bare $ does not say whose dollars.
    plainly = [re.sub(r"(?<![A-Z])\$", "", text) for text in (*stated[:2], *beside)]
    named = {currency for text in plainly if (currency := currency_in(text))}
    if len(named) > 1:
        raise table.error(f"the rows are in several currencies: {listed(sorted(named))}")
    usual = (given, publisher.unit) if publisher is BENCHMARK else (publisher.unit, given)
    currency = currency_in(*plainly, table.title, *usual, *stated)
    if not currency and {"kr", "ore"} & set(words(" ".join((*stated[:2], given)))):
        currency = _CROWNS.get((zone_code(zone or "") or "")[:2]) or table.options.currency
        if currency is None:
            raise table.error("which crowns are these? Say so as in --price-unit NOK/kWh")
    values = table.numbers(column, " ".join(stated))
    factor = next((factor for factor in map(price_factor, stated) if factor), None)
    if factor is None and re.search(r"(?i)[/_]mw(?![a-z])|^fcr", name):
        factor = 1.0
        table.found.assume(f"{name!r} is a price of capacity, not of energy; it is read as written")
    # The flag is for files that do not say, so that it can be given beside files that do.
    if factor is None and (factor := price_factor(publisher.unit)):
        unit = publisher.unit if publisher.unit[0] != "/" else f"per {publisher.unit[1:]}"
        table.found.assume(f"prices are {unit}, as {publisher.name} publishes them")
    other_size = factor and price_factor(given) not in (None, factor)
    if other_size or currency_in(given) not in (None, currency):
        table.found.assume(f"the file's own unit holds, not {given}")
    factor = factor or price_factor(given) or _unstated_factor(table, name, values, publisher)
    return values if factor == 1 else np.round(values * factor, 9), currency


def _unstated_factor(table: Table, name: str, values: Floats, publisher: Publisher) -> float:
    sizes = np.abs(values[~np.isnan(values)])
    small = bool(sizes.any()) and np.quantile(sizes, 0.9) < 3
    remedy = "--price-unit EUR/MWh, EUR/kWh or ct/kWh"
    if publisher is OWN:
        if small:
            table.found.assume(f"prices are per MWh, though they are small; see {remedy}")
    elif small:
        raise table.error(
            f"{name!r} has no unit, and looks too small for a price per MWh; give {remedy}"
        )
    else:
        table.found.assume(f"{name!r} is per MWh; --price-unit says otherwise")
    return 1.0


def _resolve_zone(table: Table, axis: TimeAxis, publisher: Publisher) -> str:
    """Record the zone of the market's days, and return the zone of zoneless times."""
    found, options = table.found, table.options
    market = publisher.timezone
    if written := axis.written_zone:
        found.timezone = options.price_timezone or market or (None if written == "UTC" else written)
        return written
    found.timezone = options.price_timezone or market or zone_in_name(table.title)
    if found.timezone is None and options.timezone:
        found.timezone = options.timezone
        found.assume(f"price times are in {options.timezone} too; --price-timezone says otherwise")
    elif publisher is BENCHMARK and not options.price_timezone:
        found.assume(
            "the days were forced to 24 hours, so they are read as PJM's with no summer time "
            "(UTC-5); --price-timezone says otherwise"
        )
    elif found.timezone and not options.price_timezone:
        found.assume(
            f"times are in {found.timezone}, as published; --price-timezone says otherwise"
        )
    flags = "--price-timezone, or with --timezone if the fleet is in the same one"
    return zone_for_zoneless(table, flags)
