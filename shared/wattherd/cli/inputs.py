"""Reads the files that a command was given. Their flags are in `input_options`."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from wattherd.domain.errors import InputError
from wattherd.domain.positions import ImbalancePrices
from wattherd.domain.series import Prices, Series
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import local_day, to_iso
from wattherd.files.gaps import LONGEST_FILL_DAYS, describe_gaps, fill_gaps
from wattherd.files.reading import OWN_SESSIONS, REPEAT, Findings, ReadOptions, ReadResult, Skipped
from wattherd.files.write import write_skipped

if TYPE_CHECKING:
    from wattherd.domain.settings import Settings
    from wattherd.domain.settings.market import Portfolio

OLDEST_DATA_DAYS = 28
"""A bid or a forecast is refused for a day that is further than this from its data."""

S = TypeVar("S", bound=Series)


@dataclass
class Inputs:
    """The files that a command was given. Each is read once."""

    notify: Callable[[str], None]
    """Takes each notice of what was assumed or skipped."""
    options: ReadOptions = field(default_factory=ReadOptions)
    session_paths: tuple[Path, ...] = ()
    price_paths: tuple[Path, ...] = ()
    imbalance_paths: tuple[Path, ...] = ()
    base_load_path: Path | None = None
    config: Path | None = None
    first_day: date | None = None
    last_day: date | None = None
    fill_gaps: bool = False
    skipped_path: Path | None = None
    notes: list[str] = field(default_factory=list, init=False)
    """What `assume` was told, for a result to repeat."""
    _skipped: list[Skipped] = field(default_factory=list, init=False)
    _configured: "Settings | None" = field(default=None, init=False)

    def __post_init__(self) -> None:
        """The config is read first, since a zone that it states stands for --timezone."""
        self.check_outputs(self.skipped_path)
        if self.config is not None:
            from wattherd.runtime.config import load_settings

            self._configured = settings = load_settings(self.config)
            if self.options.timezone is None and "timezone" in settings.model_fields_set:
                self.options = replace(self.options, timezone=settings.timezone)

    def assume(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            self.notify(text)

    def check_outputs(self, *outputs: Path | None, also_read: Path | None = None) -> None:
        """Refuse, before a run that may be long, what cannot or must not be written."""
        for number, path in enumerate(outputs):
            refuse_overwriting(path, *self.paths, self.config, also_read, *outputs[:number])
            if path is not None:
                nearest = next(each for each in (path, *path.absolute().parents) if each.exists())
                if not (os.access(nearest, os.W_OK) and (nearest == path or nearest.is_dir())):
                    raise InputError("cannot be written", file=path)

    @property
    def paths(self) -> tuple[Path | None, ...]:
        return *self.session_paths, *self.price_paths, *self.imbalance_paths, self.base_load_path

    @cached_property
    def _sessions(self) -> ReadResult[Sessions]:
        from wattherd.files.sessions import read_sessions

        if not self.session_paths:
            raise InputError("name a file of charging sessions with --sessions")
        result = read_sessions(self.session_paths, self.options)
        self._report(self.session_paths, result.found)
        return result

    @cached_property
    def _prices(self) -> ReadResult[Prices]:
        """Every price, with its gaps. `found.timezone` is the zone of the market's days."""
        from wattherd.files.prices import read_prices

        if not self.price_paths:
            raise InputError("name a file of prices with --prices")
        result = read_prices(self.price_paths, self.options)
        self._report(self.price_paths, result.found, result.data)
        return result

    @cached_property
    def _imbalance(self) -> ImbalancePrices:
        from wattherd.files.prices import read_imbalance_prices

        result = read_imbalance_prices(self.imbalance_paths, self.options)
        self._report(self.imbalance_paths, result.found, result.data.short)
        return result.data

    @property
    def timezone(self) -> str:
        """The fleet's wall clock: --timezone, else the sessions' zone, the prices', or UTC."""
        return (
            self.options.timezone
            or (self._sessions.found.timezone if self.session_paths else None)
            or (self._prices.found.timezone if self.price_paths else None)
            or "UTC"
        )

    @property
    def market_timezone(self) -> str:
        """The zone of the market's days: the prices' own, else the fleet's."""
        return (self._prices.found.timezone if self.price_paths else None) or self.timezone

    @cached_property
    def settings(self) -> "Settings":
        """The config's, or the defaults, on the fleet's wall clock."""
        from wattherd.domain.settings import Settings

        return (self._configured or Settings()).model_copy(update={"timezone": self.timezone})

    def on_the_prices_market(self, portfolio: "Portfolio") -> "Portfolio":
        """With the zone and the currency of the prices, where it states none of its own."""
        found = {"timezone": self.market_timezone}
        if self.price_paths:
            found["currency"] = self.prices().currency
        unstated = found.keys() - portfolio.model_fields_set
        return portfolio.model_copy(update={name: found[name] for name in unstated})

    def check_currency(self, portfolio: "Portfolio") -> None:
        if self.price_paths and (currency := self.prices().currency) != portfolio.currency:
            raise InputError(f"the prices are in {currency}, the portfolio in {portfolio.currency}")

    @property
    def all_sessions(self) -> Sessions:
        """Every usable session, whatever the period: the history to learn from."""
        return self._sessions.data

    def sessions_of(self, portfolio: "Portfolio") -> Sessions:
        """Every session but those on the chargers or nodes of the config's other portfolios."""
        settings, sessions = self.settings, self.all_sessions
        ours = {id for area in settings.areas_of(portfolio) for id in area.nodes}
        if len(ours) in (0, len(settings.nodes)):
            return sessions
        kept = np.array([node in ours or not node for node in settings.nodes_of(sessions)])
        if not kept.all():
            self.assume(f"{(~kept).sum():,} sessions of other portfolios are left out")
        return sessions.take(kept)

    def sessions(self, *, refuse_impossible: bool = False) -> Sessions:
        """The sessions of the chosen days, by arrival; never empty. Unknown `max_kw` is NaN.

        Impossible rows are skipped and named by line. With `refuse_impossible` they are an error
        in a file of our own layout, which its user wrote, unlike a publisher's export.
        """
        everything, found = self.all_sessions, self._sessions.found
        if refuse_impossible and found.format == OWN_SESSIONS and self.skipped_path is None:
            _refuse_impossible(found)
        if self.first_day is None and self.last_day is None:
            return everything
        if found.timezone is None:
            self.notify(f"days are counted in {self.timezone}; --timezone says otherwise")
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
        return self._covering(self._prices.data, "prices", self.price_paths, start, end)

    def imbalance_prices(
        self, start: float | None = None, end: float | None = None
    ) -> ImbalancePrices | None:
        if not self.imbalance_paths:
            return None
        both, paths = self._imbalance, self.imbalance_paths
        if self.price_paths and both.short.currency != self._prices.data.currency:
            raise InputError(
                f"these prices are in {both.short.currency} and the day-ahead prices in "
                f"{self._prices.data.currency}",
                file=_named(paths),
            )
        return ImbalancePrices(
            long=self._covering(both.long, "imbalance prices for surplus", paths, start, end),
            short=self._covering(both.short, "imbalance prices for shortage", paths, start, end),
        )

    def base_load(self, start: float, end: float, *, gaps_allowed: bool = False) -> Series | None:
        """Base load in kW that covers the period, if a file was given."""
        from wattherd.files.load import read_base_load

        if self.base_load_path is None:
            return None
        options, paths = self.options, (self.base_load_path,)
        if options.timezone is None and self.session_paths:
            options = replace(options, timezone=self._sessions.found.timezone)
        result = read_base_load(paths, options, (start, end))
        self._report(paths, result.found)
        period = (None, None) if gaps_allowed else (start, end)
        return self._covering(result.data, "base load", paths, *period)

    def keep_skipped(self, found: Findings) -> None:
        """Add these skipped rows to the file named by --skipped, if there is one."""
        if self.skipped_path is not None:
            self._skipped += [group for group in found.skipped_rows if group not in self._skipped]
            write_skipped(self.skipped_path, self._skipped)

    def _report(self, paths: tuple[Path, ...], found: Findings, data: Series | None = None) -> None:
        for text in found.assumed:
            self.notify(f"{_named(paths)}: {text}")
        for group in found.skipped_rows[:10]:
            self.notify(str(group))
        if len(found.skipped_rows) > 10:
            self.notify(f"{_named(paths)}: more rows were skipped; --skipped FILE lists them all")
        if data is not None and (gaps := data.gaps()):
            self.notify(f"{_named(paths)}: {describe_gaps(gaps)}")
        self.keep_skipped(found)

    def _covering(
        self, series: S, what: str, paths: tuple[Path, ...], start: float | None, end: float | None
    ) -> S:
        gaps, whole = series.gaps(start, end), series
        if gaps and self.fill_gaps:
            whole = fill_gaps(series, start, end)
            if filled := sorted(set(gaps) - set(whole.gaps(start, end))):
                self.notify(f"{_named(paths)}: filled the {what} in {describe_gaps(filled)}")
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


def refuse_overwriting(output: Path | None, *inputs: Path | None) -> None:
    if output is not None and output.resolve() in (path.resolve() for path in inputs if path):
        raise InputError("this is an input file; write to another", file=output)
