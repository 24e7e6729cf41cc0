"""The options that a reader takes, and the result that it returns."""

from collections import ChainMap, Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Generic, Literal, TypeVar

from wattherd.domain.errors import InputError
from wattherd.domain.time import zone

DateOrder = Literal["dmy", "mdy", "ymd"]
Kind = Literal["sessions", "prices", "load"]
T_co = TypeVar("T_co", covariant=True)

OWN_SESSIONS = "Wattherd sessions"
OWN_PRICES = "Wattherd prices"
REPEAT = "repeat_of_an_earlier_row"

SESSION_COLUMNS = (
    *("id", "arrival", "arrival_date", "departure", "departure_date", "duration", "energy_kwh"),
    *("max_kw", "user", "site", "station", "product", "battery_kwh", "arrival_soc"),
    *("stated_departure", "stated_energy_kwh"),
)
SERIES_COLUMNS = ("start", "end", "date", "price", "long", "short", "load")


@dataclass(frozen=True)
class ReadOptions:
    """What a file cannot say about itself. Its flags are in `wattherd.cli.input_options`."""

    timezone: str | None = None
    """The fleet's wall clock. It never moves a time whose zone the file or its publisher gives."""
    price_timezone: str | None = None
    """The zone of zoneless price times, if it is not `timezone`."""
    price_zone: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    """Our name for a column → the file's."""
    date_order: DateOrder | None = None
    decimal: Literal["point", "comma"] | None = None
    energy_unit: str | None = None
    duration_unit: str | None = None
    price_unit: str | None = None
    currency: str | None = None
    """The currency that prices must be in, and are taken to be in if they name none."""
    exchange_rates: Mapping[str, float] = field(default_factory=dict)
    """What one unit of each other currency is worth in `currency`."""
    load_unit: str | None = None
    yearly_kwh: float | None = None
    inspecting: bool = False
    """For `inspect`: an unknown zone, price column or profile size is a notice, not an error."""

    def __post_init__(self) -> None:
        for name in (self.timezone, self.price_timezone):
            if name is not None:
                zone(name)
        if self.yearly_kwh is not None and not 0 < self.yearly_kwh <= 1e12:
            raise InputError("--base-load-yearly-kwh must be a number above 0, up to 1e12")
        known = SESSION_COLUMNS + SERIES_COLUMNS
        for ours in sorted(self.columns.keys() - set(known)):
            near = get_close_matches(ours, known, n=1)
            hint = f"did you mean {near[0]}?" if near else f"use one of {', '.join(known)}"
            raise InputError(f"--column: we have no column {ours!r}; {hint}")


@dataclass(frozen=True)
class Skipped:
    """The rows of one file that were left out for one reason."""

    file: str
    reason: str
    lines: Sequence[int]
    texts: Sequence[str]

    def __str__(self) -> str:
        count = len(self.lines)
        where = ", ".join(f"line {line}" for line in self.lines[:5]) + (", …" if count > 5 else "")
        return f"{self.file}: skipped {count:,} row{'s' * (count > 1)}, {self.reason} ({where})"


@dataclass
class Findings:
    """What a reader found, assumed and skipped on its way."""

    format: str = ""
    rows: int = 0
    other_rows: int = 0
    """The rows that belong to another zone, node or auction than the one that was read."""
    timezone: str | None = None
    """The zone of the file's wall clock, where it is known."""
    zoneless: bool = False
    """Whether the times were written with no zone."""
    first: float | None = None
    last: float | None = None
    """The earliest and latest plug-in of any row, or start of a usable interval."""
    columns: dict[str, str] = field(default_factory=dict)
    choices: list[str] = field(default_factory=list)
    """The price or load series that the file offers."""
    assumed: list[str] = field(default_factory=list)
    suspect: dict[str, int] = field(default_factory=dict)
    """Rows that were kept although they look odd, by reason."""
    skipped_rows: list[Skipped] = field(default_factory=list)

    @property
    def skipped(self) -> dict[str, int]:
        counts: Counter[str] = Counter()
        for group in self.skipped_rows:
            counts[group.reason] += len(group.lines)
        return dict(counts)

    @property
    def usable(self) -> int:
        return self.rows - self.other_rows - sum(self.skipped.values())

    def assume(self, text: str) -> None:
        if text not in self.assumed:
            self.assumed.append(text)

    def skip(self, file: str, reason: str, lines: Iterable[int], texts: Sequence[str]) -> None:
        if texts:
            self.skipped_rows.append(Skipped(file, reason, list(map(int, lines)), texts))

    @classmethod
    def merged(cls, files: Sequence["Findings"]) -> "Findings":
        ends = [t for file in files for t in (file.first, file.last) if t is not None]
        return cls(
            format=" + ".join(dict.fromkeys(file.format for file in files)),
            rows=sum(file.rows for file in files),
            other_rows=sum(file.other_rows for file in files),
            timezone=next((file.timezone for file in files if file.timezone), None),
            zoneless=any(file.zoneless for file in files),
            first=min(ends, default=None),
            last=max(ends, default=None),
            columns=dict(ChainMap(*(file.columns for file in files))),
            choices=list(dict.fromkeys(name for file in files for name in file.choices)),
            assumed=list(dict.fromkeys(text for file in files for text in file.assumed)),
            suspect=dict(sum((Counter(file.suspect) for file in files), Counter[str]())),
            skipped_rows=[group for file in files for group in file.skipped_rows],
        )

    def nothing_usable(self, file: object) -> InputError:
        if not self.skipped_rows:
            return InputError("there are no rows of data", file=file)
        causes = ", ".join(f"{count:,} {reason}" for reason, count in self.skipped.items())
        first = min(self.skipped_rows, key=lambda group: group.lines[0])
        return InputError(
            f"no row is usable ({causes}); this one reads {first.texts[0][:200]!r}",
            file=first.file,
            line=first.lines[0],
        )


@dataclass(frozen=True)
class ReadResult(Generic[T_co]):
    data: T_co
    found: Findings
