"""Column names, compared without regard to case, accents, spacing or units."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

_LETTERS = str.maketrans({"ø": "o", "æ": "ae", "ß": "ss", "ł": "l"})
_UNIT_WORDS = re.compile(r"(?<![a-z])(utc|gmt|local|cest|cet|hh|mm|ss|in(?= [km]?wh?\b))(?![a-z])")


def plain(text: str) -> str:
    """Lower case with no accents."""
    letters = unicodedata.normalize("NFKD", text.lower().translate(_LETTERS))
    return "".join(c for c in letters if not unicodedata.combining(c))


@lru_cache(maxsize=4096)
def squash(text: str) -> str:
    """Only the letters and digits: `Start Date_Time` is `startdatetime`."""
    return re.sub(r"[\W_]", "", plain(text))


@lru_cache(maxsize=4096)
def key(name: str) -> str:
    """A squashed name with no remark in brackets and no word on zones."""
    bare = re.sub(r"[\[(][^\[\]()]*[\])]", " ", plain(name))
    return squash(_UNIT_WORDS.sub(" ", bare)) or squash(name)


def words(text: str) -> list[str]:
    """The lower-case words of a name, also where it is written in camel case."""
    # `kWh` becomes `K Wh` where names are split at capitals, and must not pass for `Wh`.
    text = re.sub(r"(?i)(?<![a-z])([km])[ _.·-]?w(?:[ _.·-]?(h))?(?![a-z])", r"\1w\2", text)
    text = re.sub(r"(?i)(?<=[a-z]k)[ _-](?=wh\b)", "", text)
    spaced = re.sub(r"(?i)kwh|mwh|utc", lambda m: f" {m[0].lower()} ", text)
    spaced = re.sub(r"(?<=[a-z])(?=kW)|(?<=[a-z])(?=[A-Z])(?!(?<=k)W)", " ", spaced)
    return re.findall(r"[a-z]+|\d+|[€$£¢%]", plain(spaced))


def matching(names: Sequence[str], patterns: Iterable[str]) -> list[int]:
    """The columns whose key is one of the patterns: those of the first pattern first."""
    keys = [key(name) for name in names]
    hits = (i for pattern in patterns for i, text in enumerate(keys) if re.fullmatch(pattern, text))
    return list(dict.fromkeys(hits))


def listed(names: Iterable[str], most: int = 30) -> str:
    shown = [repr(name[:60]) for name in names if name]
    return ", ".join(shown[:most]) + (", …" if len(shown) > most else "")
