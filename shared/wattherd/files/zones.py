"""Bidding zones under the names that publishers give them."""

import re
from collections.abc import Sequence

from wattherd.domain.errors import InputError
from wattherd.files.names import key, listed, squash
from wattherd.files.reading import Findings, ReadOptions

# Code: ENTSO-E's EIC code, then other names.
_ZONES = {
    "AT": ("10YAT-APG------L", "Austria", "Österreich"),
    "BE": ("10YBE----------2", "Belgium", "Belgien"),
    "BG": ("10YCA-BULGARIA-R", "Bulgaria"),
    "CH": ("10YCH-SWISSGRIDZ", "Switzerland", "Schweiz"),
    "CZ": ("10YCZ-CEPS-----N", "Czech Republic", "Tschechien"),
    "DE-LU": (
        "10Y1001A1001A82H",
        "DE",
        "GER",
        "Germany",
        "Germany/Luxembourg",
        "Deutschland/Luxemburg",
    ),
    "DE-AT-LU": ("10Y1001A1001A63L",),
    "DK1": ("10YDK-1--------W", "Denmark 1", "Dänemark 1"),
    "DK2": ("10YDK-2--------M", "Denmark 2", "Dänemark 2"),
    "EE": ("10Y1001A1001A39I", "Estonia"),
    "ES": ("10YES-REE------0", "Spain", "España"),
    "FI": ("10YFI-1--------U", "Finland"),
    "FR": ("10YFR-RTE------C", "France", "Frankreich"),
    "GR": ("10YGR-HTSO-----Y", "Greece"),
    "HR": ("10YHR-HEP------M", "Croatia"),
    "HU": ("10YHU-MAVIR----U", "Hungary", "Ungarn"),
    "IT-North": ("10Y1001A1001A73I", "IT-Nord", "Northern Italy", "Italien"),
    "LT": ("10YLT-1001A0008Q", "Lithuania"),
    "LV": ("10YLV-1001A00074", "Latvia"),
    "NL": ("10YNL----------L", "Netherlands", "Niederlande"),
    "NO1": ("10YNO-1--------2", "Oslo"),
    "NO2": ("10YNO-2--------T", "Kr.sand", "Kristiansand", "Norway 2", "Norwegen 2"),
    "NO3": ("10YNO-3--------J", "Tr.heim", "Trondheim", "Molde"),
    "NO4": ("10YNO-4--------9", "Tromsø"),
    "NO5": ("10Y1001A1001A48H", "Bergen"),
    "PL": ("10YPL-AREA-----S", "Poland", "Polen"),
    "PT": ("10YPT-REN------W", "Portugal"),
    "RO": ("10YRO-TEL------P", "Romania"),
    "SE1": ("10Y1001A1001A44P",),
    "SE2": ("10Y1001A1001A45N",),
    "SE3": ("10Y1001A1001A46L",),
    "SE4": ("10Y1001A1001A47J", "Sweden 4", "Schweden 4"),
    "SI": ("10YSI-ELES-----O", "Slovenia", "Slowenien"),
    "SK": ("10YSK-SEPS-----K", "Slovakia"),
}
_CODES = {squash(name): code for code, names in _ZONES.items() for name in (code, *names)}


def label(name: str) -> str:
    """A series' name with no unit: `Belgien [€/MWh] Originalauflösungen` is `Belgien`."""
    return re.sub(r"^[A-Z]{3}\||\s*(\[.*|\([^()]*(?:/|EUR)[^()]*\).*)", "", name).strip() or name


def zone_code(name: str) -> str | None:
    return _CODES.get(re.sub(r"^price|price$", "", key(label(name))))


def eic_code(name: str) -> str:
    """The code by which ENTSO-E knows a zone. One that is given as such is passed on."""
    if code := zone_code(name):
        return _ZONES[code][0]
    if not re.fullmatch(r"\d\d[YZ][0-9A-Z-]{13}", name):
        raise InputError(f"price_zone {name!r} is not a zone that we know; give its EIC code")
    return name


def find_series(names: Sequence[str], wanted: str) -> int | None:
    """The series with this name, or in this zone, or the only one whose name starts so."""
    labels = [label(name) for name in names]
    code = zone_code(wanted)
    asked = wanted.casefold()
    exact = [i for i, text in enumerate(labels) if asked in (text.casefold(), names[i].casefold())]
    exact += [i for i, text in enumerate(labels) if squash(text) == squash(wanted)]
    exact += [i for i, text in enumerate(labels) if code and zone_code(text) == code][::-1]
    if exact:
        return exact[0]
    opening = re.compile(rf"{re.escape(wanted)}(?![^\W_])", re.I)
    near = [i for i, text in enumerate(labels) if opening.match(text)]
    return near[0] if len(near) == 1 else None


def choose_series(
    names: Sequence[str], options: ReadOptions, found: Findings, file: str, usual: str | None = None
) -> int:
    """Which of a file's price series to read. `usual` is the one its publisher leads with."""
    found.choices = [label(name) for name in names]
    offer = listed(found.choices)
    if options.price_zone:
        chosen = find_series(names, options.price_zone)
        if chosen is None:
            cause = f"--price-zone {options.price_zone} is not among its prices: {offer}"
            raise InputError(cause, file=file)
        return chosen
    if len(names) == 1:
        return 0
    chosen = find_series(names, usual) if usual else None
    if chosen is None and not options.inspecting:
        raise InputError(f"it has several prices; pick one with --price-zone: {offer}", file=file)
    if chosen is None:
        chosen = find_series(names, "SYS") or 0
    found.assume(f"took the prices of {found.choices[chosen]!r}; --price-zone picks from {offer}")
    return chosen
