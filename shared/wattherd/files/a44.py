"""ENTSO-E's XML for day-ahead prices, document type A44."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from lxml import etree
from lxml.etree import _Element as Element

from wattherd.domain.arrays import Floats, Ints
from wattherd.domain.errors import InputError
from wattherd.domain.time import CENTRAL_EUROPE, DAY, HOUR, MINUTE, QUARTER_HOUR, from_iso, to_iso
from wattherd.files import limits
from wattherd.files.joining import FileIntervals
from wattherd.files.reading import Findings, ReadOptions
from wattherd.files.source import Source
from wattherd.files.units import price_factor
from wattherd.files.zones import choose_series, zone_code

SEQUENCE = "classificationSequence_AttributeInstanceComponent.position"
OTHER_AUCTION = "it has no day-ahead prices of the coupled auction, which is sequence 1"

_QUARTER_HOURS_SINCE = from_iso("2025-10-01T00:00+02:00")
_DAY_AHEAD = "A01"
_BLOCKS = "A03"


class NoPricesError(InputError):
    """The platform answered that it has no data for the request."""


@dataclass(frozen=True)
class _Period:
    zone: str
    currency: str
    auction: tuple[bool, int, bool]
    """Of periods that overlap, the one with the least of these is the coupled day-ahead auction."""
    start: float
    step_s: int
    prices: Floats
    lines: Ints
    """The line of the point behind each price; 0 where there is none."""

    @property
    def end(self) -> float:
        return self.start + self.step_s * len(self.prices)


def read_a44(source: Source, options: ReadOptions) -> FileIntervals:
    periods = list(_periods(source, _document(source)))
    if not periods:
        raise NoPricesError("the document holds no prices", file=source.name)
    found = Findings("ENTSO-E A44 XML", timezone=CENTRAL_EUROPE)
    zones = list(dict.fromkeys(period.zone for period in periods))
    zone = zones[choose_series(zones, options, found, source.name)] if any(zones) else ""
    own = [period for period in periods if period.zone == zone]
    # A later sequence of the day-ahead market is another exchange's auction.
    usable = [period for period in own if period.auction[0] or period.auction[1] <= 1]
    if not usable:
        raise NoPricesError(OTHER_AUCTION, file=source.name)
    chosen = _first_auctions(usable)
    if len(chosen) < len(own):
        found.assume("there are several auctions; took the coupled one")
    if len({period.currency for period in chosen}) > 1:
        raise InputError("the series are in several currencies", file=source.name)
    start = np.concatenate([p.start + p.step_s * np.arange(len(p.prices)) for p in chosen])
    end = start + np.concatenate([np.full(len(p.prices), p.step_s) for p in chosen])
    prices = np.concatenate([period.prices for period in chosen])
    lines = np.concatenate([period.lines for period in chosen])
    found.rows = sum(int(np.count_nonzero(period.lines)) for period in periods)
    found.other_rows = found.rows - int(np.count_nonzero(lines))
    known = np.abs(prices) < limits.PRICE_PER_MWH
    bad = ~known & (lines > 0)
    found.skip(source.name, "no_price", lines[bad], list(map(to_iso, start[bad])))
    columns = start[known], end[known], prices[known]
    return FileIntervals(
        source.name, *columns, lines[known], found, chosen[0].currency, zone or None
    )


def _document(source: Source) -> Element:
    if b"<!DOCTYPE" in source.data:
        raise InputError("XML with a DOCTYPE or entities is refused", file=source.name)
    parser = etree.XMLParser(encoding="utf-8", resolve_entities=False, remove_comments=True)
    try:
        root = etree.fromstring(source.data.lstrip(), parser)
    except etree.XMLSyntaxError as error:
        cause = f"this is not well-formed XML ({error.msg.rpartition(', line')[0].strip()})"
        raise InputError(cause, file=source.name, line=error.lineno) from None
    # Namespaces change with each version of the schema.
    for element in root.iter("*"):
        element.tag = etree.QName(element).localname
    if root.tag == "Acknowledgement_MarketDocument":
        reason = _text(root, "Reason/text")[:300]
        kind = NoPricesError if "no matching data" in reason.lower() else InputError
        raise kind(f"ENTSO-E answered with no prices: {reason}", file=source.name)
    if root.tag != "Publication_MarketDocument" or _text(root, "type") not in ("A44", ""):
        cause = "this XML is not ENTSO-E's price document (Publication_MarketDocument, type A44)"
        raise InputError(cause, file=source.name)
    return root


def _text(element: Element, path: str) -> str:
    return str(element.findtext(path, "")).strip()


def _error(source: Source, element: Element, cause: str) -> InputError:
    return InputError(cause, file=source.name, line=element.sourceline)


def _periods(source: Source, root: Element) -> Iterator[_Period]:
    intervals_left = limits.INTERVALS
    for series in root.iterfind("TimeSeries"):
        domain = _text(series, "in_Domain.mRID")
        sequence = _text(series, SEQUENCE)
        intraday = _text(series, "contract_MarketAgreement.type") not in (_DAY_AHEAD, "")
        factor = price_factor(_text(series, "price_Measure_Unit.name") or "MWh")
        if factor is None or not re.fullmatch(r"\d{0,3}", sequence):
            raise _error(source, series, "the series has an unknown unit or sequence")
        currency = _text(series, "currency_Unit.name").upper() or "EUR"
        if not re.fullmatch("[A-Z]{3}", currency):
            raise _error(source, series, f"{currency[:20]!r} is not a currency's three-letter code")
        for period in series.iterfind("Period"):
            start, step_s, count = _grid(source, period)
            if (intervals_left := intervals_left - count) < 0:
                raise _error(source, period, f"there are more than {limits.INTERVALS:,} intervals")
            prices, lines = _points(source, period, count, _text(series, "curveType") == _BLOCKS)
            coupled_step = QUARTER_HOUR if start >= _QUARTER_HOURS_SINCE else HOUR
            auction = intraday, int(sequence or 1), step_s != coupled_step
            zone = zone_code(domain) or domain
            yield _Period(zone, currency, auction, start, step_s, prices * factor, lines)


def _grid(source: Source, period: Element) -> tuple[float, int, int]:
    """The start, the step and the number of intervals."""
    size = re.fullmatch(r"PT([1-9]\d{0,3})([MH])", _text(period, "resolution"))
    try:
        start, end = (from_iso(_text(period, f"timeInterval/{edge}")) for edge in ("start", "end"))
    except ValueError:
        raise _error(source, period, "the period's start or end is not a time in UTC") from None
    if size is None:
        raise _error(source, period, "the period's resolution is not one such as PT15M or PT60M")
    step_s = int(size[1]) * (MINUTE if size[2] == "M" else HOUR)
    if not 0 <= start < end <= start + limits.SPAN_YEARS * 366 * DAY or (end - start) % step_s:
        cause = f"the period is not a whole number of steps, within {limits.SPAN_YEARS} years"
        raise _error(source, period, cause)
    return start, step_s, int((end - start) // step_s)


def _points(source: Source, period: Element, count: int, blocks: bool) -> tuple[Floats, Ints]:
    prices, lines = np.full(count, np.nan), np.zeros(count, dtype=np.int64)
    for point in period.iterfind("Point"):
        position = _text(point, "position")
        if not (re.fullmatch(r"\d{1,9}", position) and 1 <= int(position) <= count):
            raise _error(source, point, f"position {position[:20]!r} is not from 1 to {count}")
        try:
            price = float(_text(point, "price.amount"))
        except ValueError:
            price = math.nan
        index = int(position) - 1
        if lines[index] and prices[index] != price:
            raise _error(source, point, f"position {position} has two prices")
        prices[index], lines[index] = price, point.sourceline
    if not blocks:
        return prices, lines
    # In a curve of blocks, a point is left out when it repeats the one before.
    written = np.maximum.accumulate(np.where(lines > 0, np.arange(count), 0))
    return prices[written], lines[written]


def _first_auctions(periods: list[_Period]) -> list[_Period]:
    """Drop each period that overlaps one of a better-ranked auction."""
    starts, ends = np.array([(period.start, period.end) for period in periods]).T
    auctions = sorted({period.auction for period in periods})
    ranks = np.array([auctions.index(period.auction) for period in periods])
    return [
        period
        for period, rank in zip(periods, ranks, strict=True)
        if not rank or not ((ranks < rank) & (starts < period.end) & (ends > period.start)).any()
    ]
