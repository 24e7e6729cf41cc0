"""The file options that commands share, so that a file reads the same way in each of them."""

from collections.abc import Callable
from dataclasses import fields
from datetime import datetime
from functools import wraps
from typing import Any, Literal

import click

from wattherd.cli.inputs import Inputs
from wattherd.cli.options import DATE, FILE, PATH, Command
from wattherd.cli.output import notice
from wattherd.domain.errors import InputError
from wattherd.files.reading import ReadOptions

Need = Literal["required", "optional"] | None


def _choice(*values: str) -> click.Choice[str]:
    return click.Choice(values, case_sensitive=False)


def _files(flag: str, name: str, need: Need, text: str) -> Command:
    required = need == "required"
    return click.option(flag, name, type=PATH, multiple=True, required=required, help=text)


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
    click.option("--day", type=DATE, metavar="DATE", help="One local day of arrival."),
    click.option("--from", "first_day", type=DATE, metavar="DATE", help="The first local day."),
    click.option("--to", "last_day", type=DATE, metavar="DATE", help="The last local day."),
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
    click.option("--skipped", "skipped_path", type=PATH, help="Write skipped rows to this CSV."),
)


def input_options(
    *,
    sessions: Need = None,
    prices: Need = None,
    imbalance_prices: bool = False,
    base_load: bool = False,
    config: str = "",
) -> Callable[[Command], Command]:
    """Add the options for these kinds of file; the command receives them as `inputs`.

    `config` is the help of --config, for a command that takes one.
    """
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
        options.append(click.option("--base-load", "base_load_path", type=PATH, help=text))
    if config:
        options.append(click.option("--config", type=FILE, help=config))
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
    given |= {"first_day": day or first, "last_day": day or last}
    return Inputs(notice, ReadOptions(**reading), **given)
