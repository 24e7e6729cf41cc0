"""Units and currencies, as they stand in column names, cells and flags."""

import re

from wattherd.files.names import words

KWH_PER = {"wh": 1e-3, "kwh": 1.0, "mwh": 1e3}
KW_PER = {"w": 1e-3, "kw": 1.0, "mw": 1e3}

CURRENCY_CODES = (
    "EUR|USD|GBP|NOK|SEK|DKK|CHF|PLN|CZK|HUF|RON|BGN|HRK|RSD|UAH|TRY|ISK|CAD|AUD|NZD|JPY|CNY|KRW|"
    "INR|BRL|MXN|ZAR|SGD"
)
_OTHER_NAMES = {
    "EUR": "€ euro euros eurocent eurocents",
    "USD": "$",
    "GBP": "£ p pence gbx",
    "CHF": "rp",
    "PLN": "zl gr",
    "CZK": "kc",
}
_CURRENCIES = {
    name: code
    for code in CURRENCY_CODES.split("|")
    for name in (code.lower(), *_OTHER_NAMES.get(code, "").split())
}
_DOLLARS = {"A": "AUD", "AU": "AUD", "C": "CAD", "CA": "CAD", "NZ": "NZD", "R": "BRL", "S": "SGD"}
_HUNDREDTHS = re.compile(r"c|cts?|(euro)?cents?|¢|snt|ore|p|pence|gbx|rp|gr")


def unit_in(units: dict[str, float], *texts: str) -> str | None:
    """The first of these units that any of the texts names."""
    return next((word for text in texts for word in words(text) if word in units), None)


def currency_in(*texts: str) -> str | None:
    found = [_CURRENCIES[w] for text in texts for w in _money_words(text) if w in _CURRENCIES]
    return found[0] if found else None


def price_factor(text: str) -> float | None:
    """What turns a price in a unit such as `ct/kWh` into whole currency per MWh."""
    energy = unit_in(KWH_PER, text)
    if energy is None:
        return None
    in_hundredths = any(map(_HUNDREDTHS.fullmatch, _money_words(text)))
    return 1000 / KWH_PER[energy] / (100 if in_hundredths else 1)


def is_price_unit(text: str) -> bool:
    """Whether every word is known, since one that is not may stand for hundredths."""
    unknown = set(_money_words(text)) - {*_CURRENCIES, *KWH_PER, "per", "kr"}
    return price_factor(text) is not None and all(map(_HUNDREDTHS.fullmatch, unknown))


def _money_words(text: str) -> list[str]:
    """A lone `c`, `p` or `gr` is money only just before the unit of energy."""
    text = re.sub(rf"(?i:({CURRENCY_CODES})c(?:ts?|ents?)?)(?![a-zA-Z])", r"\1 cent", text)
    text = re.sub(r"(?<![A-Za-z])([A-Z]{1,2})\$", lambda m: f" {_DOLLARS.get(m[1], '$')} ", text)
    named = " ".join(words(text.replace("GBp", " pence ")))
    return re.sub(r"\b(c|p|gr)\b(?!( [€$])?( per)? [km]?wh)", "", named).split()
