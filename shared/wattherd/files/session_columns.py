"""The usual names of session columns, as patterns over `names.key`, the most telling first."""

import re
from dataclasses import dataclass

from wattherd.files.names import key, matching
from wattherd.files.reading import OWN_SESSIONS, DateOrder, ReadOptions
from wattherd.files.table import Table

_OF = r"(?:session|charging|charge|transaction|event|lade|ladevorgang|meter|car|vehicle)?"
_DATE = r"date|datum|dato|day|fecha|data|tag"
_WHEN = (
    rf"(?:{_DATE}|time|timestamp|ts|dt|at|on|utc|local|zeit|zeitpunkt|uhrzeit|tid|tidspunkt|tijd|"
    r"hora|ora|heure|aika|de|du|di|del|et|and|y)*"
)
_IN = (
    r"arrival|arrived?|ankunft|arrivee|llegada|aankomst",
    r"plug(?:ged)?in|startplugin|connect(?:ion|ed)?(?:start)?|eingesteckt|tilkoblet",
    r"start(?:ed)?|begin|beginn|anfang|debut|inicio|inizio|alku|aloitus",
    r"from|von|fra|created",
)
_OUT = (
    r"departure|departed|depart|abfahrt|salida|vertrek|leave",
    r"plug(?:ged)?out|endplugout|unplug(?:ged)?|disconnect(?:ion|ed)?|connect(?:ion)?end"
    r"|ausgesteckt|frakoblet",
    r"end(?:ed|e)?|stop(?:ped|p)?|finish(?:ed)?|fin|fim|fine|slutt?|eind|"
    r"einde|loppu|lopetus",
    r"to|until|bis|til",
)
_ENERGY = r"energy|l?energie|energia|energi|energiemenge|strommenge|lademenge"
_USE = (
    r"consumption|usage|volume|verbrauch|forbruk|forbrug|forbrukning|verbruik|consumo|"
    r"consommation|kulutus"
)
_GIVEN = (
    r"delivered|charged|consumed|total|used|session|geladene?|el|supplied|dispensed|"
    r"transferred|added"
)
_UNIT = r"(?:[km]?wh)?"
_LONG = r"(?:h|hrs?|hours?|m|mins?|minutes?|s|secs?|seconds?)?"


def _times(words: tuple[str, ...]) -> tuple[str, ...]:
    # OCPP's `meterStart` is a register, and 45000.5 kWh would pass for a spreadsheet's date.
    return tuple(
        f"(?!meter(?:{word})$|(?:{word})meter$)(?:utc)?{_OF}{_WHEN}(?:{word}){_OF}{_WHEN}"
        for word in words
    )


PATTERNS: dict[str, tuple[str, ...]] = {
    "arrival": _times(_IN),
    "departure": _times(_OUT),
    "date": (f"{_OF}(?:{_DATE})",),
    "time": (f"{_OF}(?:time|timestamp|datetime|uhrzeit|zeit|hora|heure|tid)",),
    "duration": (
        f"(?:total|session|connection|connected|plugged|plugin|parking|stay|dwell)?duration{_LONG}",
        f"(?:connection|connected|total|parking|dwell|session)time{_LONG}|(?:stay|dwell){_LONG}",
        f"(?:dauer|standzeit|duree|duracion|duracao|durata|duur|varighet|varighed|kesto){_LONG}",
        f"(?:charg(?:e|ing)(?:duration|time(?:hrs)?)|ladedauer|ladezeit|ladetid){_LONG}",
    ),
    "energy_kwh": (
        f"{_UNIT}(?:{_GIVEN})*(?:{_ENERGY})(?:{_GIVEN})*{_UNIT}",
        f"(?:{_GIVEN})*(?:[km]?wh|kilowatthours)(?:{_GIVEN})*",
        f"(?:{_GIVEN}|{_ENERGY})*(?:{_USE}){_UNIT}|(?:{_GIVEN})*(?:charged|delivered|consumed)",
    ),
    "id": (
        r"id|(?:charging|charge)?(?:session|transaction|event)(?:id|no|nr|number)",
        r"session|transaction|chargingevent|objectid|ladevorgang(?:id|snummer)?",
    ),
    "max_kw": (
        r"max(?:imum)?(?:charg(?:e|ing))?(?:power|rate)?k?w|max(?:imum)?(?:charg(?:e|ing))?power",
        r"(?:rated|peak|charger)power(?:k?w)?|pmax|max(?:imale)?(?:lade)?leistung(?:kw)?",
    ),
    "user": (
        r"(?:(?:auth)?user|driver|customer|vehicle|car|ev)(?:id)?",
        r"idtag|rfid|card(?:id)?|nutzer|bruker|(?:uuid)?badge",
    ),
    "site": (r"(?:site|location|garage|depot)(?:id|name)?|standort",),
    "station": (
        r"(?:station|charger|chargepoint|chargingstation|evse|cp)(?:id|name)?|ladepunkt|ladestation",
    ),
    "product": (r"product",),
    "battery_kwh": (r"battery(?:capacity|size)?(?:kwh)?|capacitykwh",),
    "arrival_soc": (r"(?:arrival|start|initial)soc|soc(?:at)?(?:arrival|start)",),
    "stated_departure": (r"(?:stated|requested|estimated|planned|expected)departure(?:time)?",),
    "stated_energy_kwh": (f"(?:stated|requested)energy{_UNIT}|(?:kwh|energy)requested{_UNIT}",),
    "zone": (r"(?:start)?timezone|tz|zeitzone",),
    "claimed": (r"claimed",),
    "end_zone": (r"endtimezone",),
}


@dataclass(frozen=True)
class SessionLayout:
    """A publisher's file, told by its column names, and what the publisher says about it."""

    name: str
    keys: tuple[str, ...] = ()
    timezone: str | None = None
    date_order: DateOrder | None = None


DUNDEE = SessionLayout("Dundee", ("chargingevent", "cpid", "totalkwh"), "Europe/London", "dmy")
_LAYOUTS = (
    SessionLayout("Trondheim", ("garageid", "startplugin", "elkwh"), "Europe/Oslo", "dmy"),
    SessionLayout("Norway residential", ("location", "plugintime", "energysession"), "Europe/Oslo"),
    SessionLayout(
        "ACN-Data", ("connectiontime", "disconnecttime", "kwhdelivered"), "America/Los_Angeles"
    ),
    SessionLayout(
        "ACN-Data CSV", ("deliveredenergy", "estimateddeparture", "claimed"), "America/Los_Angeles"
    ),
    SessionLayout(
        "Boulder",
        ("stationname", "zippostalcode", "starttimezone", "objectid"),
        "America/Denver",
        "mdy",
    ),
    DUNDEE,
    SessionLayout(OWN_SESSIONS, ("arrival", "departure", "energykwh")),
)


def session_columns(names: list[str], options: ReadOptions) -> list[int]:
    """Every column that reading sessions may turn to."""
    given = [re.escape(key(name)) for name in options.columns.values()]
    return matching(names, [*given, *(pattern for usual in PATTERNS.values() for pattern in usual)])


def layout_of(table: Table) -> SessionLayout:
    return next(
        (known for known in _LAYOUTS if table.has(*known.keys)), SessionLayout("table of sessions")
    )


def find_column(table: Table, ours: str) -> int | None:
    """The column that the user named, or else the one with the most telling name."""
    column = table.named(ours)
    if column is None:
        usual = table.find(*PATTERNS[ours])
        # `_id` is a database's own key; the publisher's number for the session says more.
        column = min(usual, key=lambda c: table.names[c] == "_id", default=None)
    if column is not None:
        table.use(ours, column)
    return column
