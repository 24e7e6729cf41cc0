"""The file options that commands share, so that every file reads the same way in each of them.

@click.command()
@input_options(sessions="required", prices="required", base_load=True)
def command(inputs: Inputs) -> None:
    sessions = inputs.sessions()
    period = sessions.arrival.min(), sessions.departure.max()
    prices, load = inputs.prices(*period), inputs.base_load(*period)
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from datetime import date, datetime
from functools import cached_property, wraps
from pathlib import Path
from typing import Any, Literal, TypeVar

import click

from wattherd.cli.output import notice
from wattherd.domain.errors import InputError
from wattherd.domain.series import Prices, Series
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import local_day, to_iso
from wattherd.files.gaps import LONGEST_FILL_DAYS, describe_gaps, fill_gaps
from wattherd.files.reading import (
    OWN_SESSIONS,
    REPEAT,
    Findings,
    ImbalancePrices,
    Reading,
    ReadOptions,
    Skipped,
)
from wattherd.files.write import write_skipped

Need = Literal["required", "optional"] | None
Command = Callable[..., Any]
S = TypeVar("S", bound=Series)


@dataclass
class Inputs:
    """The files that a command was given. Each is read once, with notices on standard error."""

    options: ReadOptions = field(default_factory=ReadOptions)
    session_paths: tuple[Path, ...] = ()
    price_paths: tuple[Path, ...] = ()
    imbalance_paths: tuple[Path, ...] = ()
    base_load_path: Path | None = None
    first_day: date | None = None
    last_day: date | None = None
    fill_gaps: bool = False
    skipped_path: Path | None = None
    _skipped: list[Skipped] = field(default_factory=list, init=False)

    @cached_property
    def session_reading(self) -> Reading[Sessions]:
        """Every usable session, whatever the period: the history to learn from."""
        from wattherd.files.sessions import read_sessions

        if not self.session_paths:
            raise InputError("name a file of charging sessions with --sessions")
        reading = read_sessions(self.session_paths, self.options)
        self._report(self.session_paths, reading.found)
        return reading

    @cached_property
    def price_reading(self) -> Reading[Prices]:
        """Every price, with its gaps. `found.timezone` is the zone of the market's days."""
        from wattherd.files.prices import read_prices

        if not self.price_paths:
            raise InputError("name a file of prices with --prices")
        reading = read_prices(self.price_paths, self.options)
        self._report(self.price_paths, reading.found, reading.data)
        return reading

    @cached_property
    def _imbalance(self) -> ImbalancePrices:
        from wattherd.files.prices import read_imbalance_prices

        reading = read_imbalance_prices(self.imbalance_paths, self.options)
        self._report(self.imbalance_paths, reading.found, reading.data.short)
        return reading.data

    @property
    def timezone(self) -> str:
        """The fleet's wall clock: --timezone, else the sessions' zone, the prices', or UTC."""
        return (
            self.options.timezone
            or (self.session_reading.found.timezone if self.session_paths else None)
            or (self.price_reading.found.timezone if self.price_paths else None)
            or "UTC"
        )

    @property
    def market_timezone(self) -> str:
        """The zone of the market's days: the prices' own, else the fleet's."""
        return (self.price_reading.found.timezone if self.price_paths else None) or self.timezone

    def sessions(self, *, refuse_impossible: bool = False) -> Sessions:
        """The sessions of the chosen days, by arrival; never empty. Unknown `max_kw` is NaN.

        Impossible rows are skipped and named by line. With `refuse_impossible` they are an error
        in a file of our own layout, which its user wrote, unlike a publisher's export.
        """
        everything, found = self.session_reading.data, self.session_reading.found
        if refuse_impossible and found.format == OWN_SESSIONS and self.skipped_path is None:
            _refuse_impossible(found)
        if self.first_day is None and self.last_day is None:
            return everything
        if found.timezone is None:
            notice(f"days are counted in {self.timezone}; --timezone says otherwise")
        chosen = everything.arriving(self.first_day, self.last_day, self.timezone)
        if not len(chosen):
            first, last = (local_day(t, self.timezone) for t in everything.arrival[[0, -1]])
            raise InputError(
                f"no session arrives on the chosen days; they run from {first} to {last}",
                file=_named(self.session_paths),
            )
        return chosen

    def prices(self, start: float | None = None, end: float | None = None) -> Prices:
        """All the prices. If a period is given, they cover it; gaps outside it do no harm."""
        return self._covering(self.price_reading.data, "prices", self.price_paths, start, end)

    def imbalance_prices(
        self, start: float | None = None, end: float | None = None
    ) -> ImbalancePrices | None:
        if not self.imbalance_paths:
            return None
        both, paths = self._imbalance, self.imbalance_paths
        if self.price_paths and both.short.currency != self.price_reading.data.currency:
            raise InputError(
                f"these prices are in {both.short.currency} and the day-ahead prices in "
                f"{self.price_reading.data.currency}",
                file=_named(paths),
            )
        return ImbalancePrices(
            self._covering(both.long, "imbalance prices for surplus", paths, start, end),
            self._covering(both.short, "imbalance prices for shortage", paths, start, end),
        )

    def base_load(self, start: float, end: float) -> Series | None:
        """Base load in kW that covers the period, if a file was given."""
        from wattherd.files.load import read_base_load

        if self.base_load_path is None:
            return None
        options = self.options
        if options.timezone is None and self.session_paths:
            options = replace(options, timezone=self.session_reading.found.timezone)
        reading = read_base_load(self.base_load_path, options, (start, end))
        self._report((self.base_load_path,), reading.found)
        return self._covering(reading.data, "base load", (self.base_load_path,), start, end)

    def keep_skipped(self, found: Findings) -> None:
        """Add these skipped rows to the file named by --skipped, if there is one."""
        if self.skipped_path is not None:
            self._skipped += [group for group in found.skipped_rows if group not in self._skipped]
            write_skipped(self.skipped_path, self._skipped)

    def _report(self, paths: tuple[Path, ...], found: Findings, data: Series | None = None) -> None:
        for text in found.assumed:
            notice(f"{_named(paths)}: {text}")
        for group in found.skipped_rows[:10]:
            notice(str(group))
        if len(found.skipped_rows) > 10:
            notice(f"{_named(paths)}: more rows were skipped; --skipped FILE lists them all")
        if data is not None and (gaps := data.gaps()):
            notice(f"{_named(paths)}: {describe_gaps(gaps)}")
        self.keep_skipped(found)

    def _covering(
        self, series: S, what: str, paths: tuple[Path, ...], start: float | None, end: float | None
    ) -> S:
        gaps, whole = series.gaps(start, end), series
        if gaps and self.fill_gaps:
            whole = fill_gaps(series, start, end)
            if filled := sorted(set(gaps) - set(whole.gaps(start, end))):
                notice(f"{_named(paths)}: filled the {what} in {describe_gaps(filled)}")
            gaps = whole.gaps(start, end)
        if not gaps or (start is None and end is None):
            return whole
        remedy = (
            f"--fill-gaps fills no more than {LONGEST_FILL_DAYS} days"
            if self.fill_gaps
            else "or fill the gaps with --fill-gaps"
        )
        raise InputError(
            f"no {what} for part of the period in use: {describe_gaps(gaps)}. The data run from "
            f"{to_iso(series.start[0])} to {to_iso(series.end[-1])}. Add the missing data, "
            f"choose other days with --from and --to; {remedy}",
            file=_named(paths),
        )


def _named(paths: tuple[Path, ...]) -> str:
    return str(paths[0]) + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")


def _refuse_impossible(found: Findings) -> None:
    causes = {
        "no_plug_in": "the arrival is missing or is not a time",
        "no_plug_out": "the departure is missing or is not a time",
        "no_energy": "energy_kwh is missing or is not a finite number",
        "plug_out_not_after_plug_in": "the departure is not after the arrival",
        "energy_negative": "energy_kwh is negative",
        "max_kw_not_positive": "max_kw is not a finite number above 0",
    }
    harmless = (REPEAT, "also_in_an_earlier_file", "energy_not_positive")
    groups = [group for group in found.skipped_rows if group.reason not in harmless]
    if groups:
        first = min(groups, key=lambda group: group.lines[0])
        raise InputError(
            f"{causes.get(first.reason, first.reason.replace('_', ' '))}: {first.texts[0][:200]!r}."
            " Correct the row, or set such rows aside with --skipped FILE",
            file=first.file,
            line=first.lines[0],
        )


_PATH = click.Path(path_type=Path)
_DAY = click.DateTime(["%Y-%m-%d"])


def _choice(*values: str) -> click.Choice[str]:
    return click.Choice(values, case_sensitive=False)


def _files(flag: str, name: str, need: Need, text: str) -> Command:
    required = need == "required"
    return click.option(flag, name, type=_PATH, multiple=True, required=required, help=text)


def _column_pairs(_c: click.Context, _p: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
    short_names = {"energy": "energy_kwh", "time": "start"}
    pairs = {}
    for pair in given:
        ours, _, theirs = (part.strip() for part in pair.partition("="))
        if not theirs:
            raise click.BadParameter(f"write {pair!r} as ours=theirs, such as arrival=Begin")
        pairs[short_names.get(ours.lower(), ours.lower())] = theirs
    return pairs


_SESSION_OPTIONS = (
    click.option("--energy-unit", type=_choice("Wh", "kWh", "MWh"), help="Of session energy."),
    click.option("--duration-unit", type=_choice("s", "min", "h"), help="Of session durations."),
)
_PRICE_OPTIONS = (
    click.option("--price-zone", metavar="NAME", help="The price column, bidding zone or node."),
    click.option("--price-timezone", metavar="ZONE", help="The zone of zoneless price times."),
    click.option("--price-unit", metavar="UNIT", help="Such as EUR/MWh, NOK/kWh or ct/kWh."),
)
_LOAD_OPTIONS = (
    click.option(
        "--base-load-yearly-kwh",
        "yearly_kwh",
        type=float,
        metavar="KWH",
        help="Scale the base load to this energy a year.",
    ),
    click.option(
        "--load-unit", type=_choice("W", "kW", "MW", "Wh", "kWh", "MWh"), help="Of the base load."
    ),
)
_PERIOD_OPTIONS = (
    click.option("--day", type=_DAY, metavar="DATE", help="One local day of arrival."),
    click.option("--from", "first_day", type=_DAY, metavar="DATE", help="The first local day."),
    click.option("--to", "last_day", type=_DAY, metavar="DATE", help="The last local day."),
    click.option("--fill-gaps", is_flag=True, help="Fill gaps in prices and base load."),
)
_TABLE_OPTIONS = (
    click.option("--timezone", metavar="ZONE", help="The fleet's zone, for zoneless times."),
    click.option(
        "--column",
        "columns",
        multiple=True,
        callback=_column_pairs,
        metavar="OURS=THEIRS",
        help="Name a column that is not recognised. Repeatable.",
    ),
    click.option("--date-order", type=_choice("dmy", "mdy", "ymd"), help="How dates are written."),
    click.option("--decimal", type=_choice("point", "comma"), help="The decimal mark."),
    click.option("--skipped", "skipped_path", type=_PATH, help="Write skipped rows to this CSV."),
)


def input_options(
    *,
    sessions: Need = None,
    prices: Need = None,
    imbalance_prices: bool = False,
    base_load: bool = False,
) -> Callable[[Command], Command]:
    """Add the options for these kinds of file; the command receives them as `inputs`."""
    options: list[Command] = []
    if sessions:
        options.append(_files("--sessions", "session_paths", sessions, "Sessions. Repeatable."))
    if prices:
        options.append(_files("--prices", "price_paths", prices, "File or folder. Repeatable."))
    if imbalance_prices:
        text = "Imbalance or real-time prices. Repeatable."
        options.append(_files("--imbalance-prices", "imbalance_paths", "optional", text))
    if base_load:
        text = "Other load: a table or a standard profile."
        options.append(click.option("--base-load", "base_load_path", type=_PATH, help=text))
    options += _PERIOD_OPTIONS
    options += _SESSION_OPTIONS if sessions else ()
    options += _PRICE_OPTIONS if prices or imbalance_prices else ()
    options += _LOAD_OPTIONS if base_load else ()
    return lambda command: _with_inputs(command, [*options, *_TABLE_OPTIONS])


def reading_options(command: Command) -> Command:
    """Add only the options that say how to read a file, for a file of any kind."""
    options = [*_TABLE_OPTIONS, *_SESSION_OPTIONS, *_PRICE_OPTIONS, *_LOAD_OPTIONS]
    return _with_inputs(command, options)


def _with_inputs(command: Command, options: list[Command]) -> Command:
    ours: set[str] = set()

    @wraps(command)
    def with_inputs(*args: Any, **given: Any) -> Any:
        inputs = _gather({name: given.pop(name) for name in ours})
        return command(*args, inputs=inputs, **given)

    for option in reversed(options):
        option(with_inputs)
        ours.add(vars(with_inputs)["__click_params__"][-1].name)
    return with_inputs


def _gather(given: dict[str, Any]) -> Inputs:
    days: list[datetime | None] = [given.pop(key, None) for key in ("day", "first_day", "last_day")]
    day, first, last = (moment.date() if moment else None for moment in days)
    if day and (first or last):
        raise InputError("give either --day, or --from and --to")
    if first and last and last < first:
        raise InputError(f"--to {last} is before --from {first}")
    if any(chosen and not 1970 <= chosen.year < 2200 for chosen in (day, first, last)):
        raise InputError("--day, --from and --to take days from 1970 to 2199")
    reading = {f.name: given.pop(f.name) for f in fields(ReadOptions) if f.name in given}
    inputs = Inputs(ReadOptions(**reading), first_day=day or first, last_day=day or last, **given)
    read = (*inputs.session_paths, *inputs.price_paths, *inputs.imbalance_paths)
    refuse_overwriting(inputs.skipped_path, *read, inputs.base_load_path)
    return inputs


def refuse_overwriting(output: Path | None, *inputs: Path | None) -> None:
    if output is not None and output.resolve() in (path.resolve() for path in inputs if path):
        raise InputError("this is an input file; write to another", file=output)
