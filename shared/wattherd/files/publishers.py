"""Publishers of price tables: how each is told, and what its files leave unsaid or get wrong."""

import re
from dataclasses import dataclass, replace

import numpy as np

from wattherd.domain.time import CENTRAL_EUROPE, DAY, HOUR, MINUTE
from wattherd.files.axis import TimeAxis
from wattherd.files.clocks import localize
from wattherd.files.names import plain
from wattherd.files.reading import OWN_PRICES, DateOrder
from wattherd.files.table import Table


@dataclass(frozen=True)
class Publisher:
    name: str
    pattern: str = ""
    """Over the title and the column names, one a line. Each part between `&` must be found."""
    timezone: str | None = None
    unit: str = ""
    usual_series: str | None = None
    series: str = ""
    """The keys of its price columns, where their names do not show it."""
    date_order: DateOrder | None = None


def _european(
    name: str, pattern: str, unit: str = "/MWh", usual: str | None = None, series: str = ""
) -> Publisher:
    return Publisher(name, pattern, CENTRAL_EUROPE, unit, usual, series, "dmy")


UNKNOWN, OWN = Publisher("table of prices"), Publisher(OWN_PRICES)
AEMO = Publisher("AEMO", r"\nsettlement.?date&\nrrp\b", "Australia/Brisbane", "AUD/MWh")
BENCHMARK = Publisher("epftoolbox", r"\nreal price\n&\n(lear|dnn)", "Etc/GMT+5", "USD/MWh")
_MIMER = _european("Mimer", r"\nfcr.n.pri(s|ce).\(?eur.mw")
_EPEX = _european(
    "EPEX SPOT continuous", r"\nid_full\n", "EUR/MWh", "weighted_avg", r"weightedavg|id(full|\d)"
)
_PUBLISHERS = (
    Publisher(
        "PJM Data Miner", r"\ndatetime.beginning.", "America/New_York", "USD/MWh", date_order="mdy"
    ),
    _european("ENTSO-E", r"\nmtu \(|\bbzn\||\bsca\||imbalance settlement period|\nisp \("),
    _european("Nord Pool", r"elspot|\n(delivery ?start|(ger|tr\.heim)\n|sys\n(?s:.*)\nse1\n)"),
    _european("SMARD", r"/mwh\] .*(auflosung|resolution)|/luxemb\w+ ?\[", "EUR/MWh", "DE-LU"),
    _european("aWATTar", r"\nstart.timestamp&marketprice"),
    _european("Energi Data Service", r"\n(hour|time).?dk\b&price.*(eur|dkk)"),
    _european("Netztransparenz", r"\n(re.?bap|aep.?sch|id.?aep)", "EUR/MWh", "", "(rebap|.*aep).*"),
    _european("Regelleistung", r"\ndate.from&capacity.price", "EUR/MWh", "GERMANY"),
    Publisher(
        "Octopus", r"\nvalue.?(in|ex)c.?vat", "Europe/London", "p/kWh", "value_exc_vat", "value.*"
    ),
    Publisher("Tibber", r"\nstarts.?at\n&\ntotal\b", None, "/kWh", "total", "total|energy"),
    *(AEMO, BENCHMARK, _MIMER, _EPEX),
)


def publisher_of(table: Table) -> Publisher:
    names = plain("\n".join(table.names))
    ours = {"start", "price"} <= set(names.split("\n")) <= {"start", "end", "price", "currency"}
    if ours and table.header_line is not None:  # We write no JSON, so that is someone else's.
        return OWN
    text = f"{plain(table.title)}\n{names}\n"
    fitting = (p for p in _PUBLISHERS if all(re.search(s, text) for s in p.pattern.split("&")))
    return next(fitting, UNKNOWN)


def correct_times(table: Table, axis: TimeAxis, publisher: Publisher) -> TimeAxis:
    if publisher is AEMO and table.named("start") is None:
        return replace(axis, labels_end=True)
    if publisher not in (_MIMER, _EPEX) or not axis.label.zoneless:
        return axis
    # Mimer labels autumn's repeated hour 02:01.
    wall = axis.label.wall - MINUTE * (axis.label.wall % HOUR == MINUTE)
    first, second = localize(wall, CENTRAL_EUROPE)
    for changed in np.unique(wall[abs(first - second) > 0]):
        day = wall // DAY == changed // DAY
        if publisher is _EPEX and day.sum() == 24:
            table.skip("clock_change_day_forced_to_24_rows", day)
        elif day.sum() == 23 and wall[day].max() % DAY == 22 * HOUR:
            table.found.assume("a 23-hour day is labelled 00:00 to 22:00; read its rows in order")
            wall[day & (wall >= changed)] += HOUR
    return replace(axis, label=replace(axis.label, wall=wall))
