"""Prices from any of the formats that we know, joined into one series."""

from dataclasses import replace

from wattherd.domain.errors import InputError
from wattherd.domain.positions import ImbalancePrices
from wattherd.domain.series import Prices
from wattherd.files.a44 import read_a44
from wattherd.files.joining import FileIntervals, join_intervals
from wattherd.files.omie import is_omie, latest_versions, read_omie
from wattherd.files.price_table import Side, read_price_table
from wattherd.files.reading import OWN_PRICES, ReadOptions, ReadResult
from wattherd.files.source import Paths, Source, open_sources
from wattherd.files.tables import read_table
from wattherd.files.zones import zone_code

_HALF_A_CENT = 0.0051


def read_prices(paths: Paths, options: ReadOptions | None = None) -> ReadResult[Prices]:
    """Prices per MWh from files, folders or archives. Gaps are left as gaps."""
    options = options or ReadOptions()
    return join_prices(
        [read_price_file(source, options) for source in open_sources(paths)], options
    )


def read_imbalance_prices(
    paths: Paths, options: ReadOptions | None = None
) -> ReadResult[ImbalancePrices]:
    """Imbalance or real-time prices. A file with a single price gives it for both directions."""
    options, sources = options or ReadOptions(), list(open_sources(paths))
    sides: tuple[Side, Side] = ("long", "short")
    long, short = (
        join_prices([read_price_file(s, options, side) for s in sources], options) for side in sides
    )
    found = replace(short.found, columns=long.found.columns | short.found.columns)
    return ReadResult(ImbalancePrices(short=short.data, long=long.data), found)


def read_price_file(source: Source, options: ReadOptions, side: Side = "price") -> FileIntervals:
    if source.syntax == "xml":
        return read_a44(source, options)
    if is_omie(source):
        return read_omie(source, options)
    return read_price_table(read_table(source, options), side)


def join_prices(per_file: list[FileIntervals], options: ReadOptions) -> ReadResult[Prices]:
    per_file = [_converted(each, options) for each in per_file]
    currencies = {each.currency: each.file for each in per_file if each.currency}
    zones = {_market(each.zone): each.file for each in per_file if each.zone}
    for what, files in (("currencies", currencies), ("zones", zones)):
        if len(files) > 1:
            (one, file), (other, other_file) = list(files.items())[:2]
            cause = f"prices of two {what} cannot be joined: {one} here, {other} in {other_file}"
            raise InputError(cause, file=file)
    currency = next(iter(currencies), options.currency or "EUR")
    if options.currency not in (None, currency):
        cause = f"these prices are in {currency}, not {options.currency}; see exchange_rates"
        raise InputError(cause, file=currencies[currency])
    hint = "if the clocks changed then, name the zone with --price-timezone"
    series, found = join_intervals(latest_versions(per_file), _HALF_A_CENT, hint)
    if any(not each.currency and each.found.format != OWN_PRICES for each in per_file):
        found.assume(f"no currency is named; took {currency}. --price-unit names another")
    return ReadResult(Prices(series.start, series.end, series.value, currency), found)


def _converted(each: FileIntervals, options: ReadOptions) -> FileIntervals:
    rate = options.exchange_rates.get(each.currency or "")
    if rate is None or each.currency == options.currency:
        return each
    each.found.assume(f"took 1 {each.currency} as {rate:g} {options.currency}")
    return replace(each, value=(each.value * rate).round(9), currency=options.currency)


def _market(zone: str) -> str:
    code = zone_code(zone) or zone.upper()
    # Germany's series goes on through the split from Austria in 2018.
    return "DE-LU" if code == "DE-AT-LU" else code
