"""The kinds of value that flags take, and flags that several commands share."""

import math
from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import Any

import click

from wattherd.domain.sessions import ASSUMED_BATTERY_KWH, ASSUMED_TARGET_SOC

Command = Callable[..., Any]


class Number(click.FloatRange):
    """Also refuses NaN, which passes every comparison of a `FloatRange`."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if math.isnan(number := super().convert(value, param, ctx)):
            self.fail("it must be a number", param, ctx)
        return number


KW = Number(0, 1e9)
DATE = click.DateTime(["%Y-%m-%d"])
PATH = click.Path(path_type=Path)
FILE = click.Path(dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)


def combined(*options: Command) -> Command:
    """One decorator for these options, which keep their order in the help."""
    return lambda command: reduce(lambda inner, option: option(inner), reversed(options), command)


config_option = click.option(
    "--config",
    type=FILE,
    default="wattherd.toml",
    envvar="WATTHERD_CONFIG",
    show_default=True,
    help="The config file.",
)
portfolio_option = click.option(
    "--portfolio", "portfolio_id", metavar="ID", help="Default: the config's first."
)
report_option = click.option("--report", type=FILE, help="Write the HTML report here.")
battery_options = combined(
    click.option(
        "--battery-kwh",
        type=Number(1, 5000),
        default=ASSUMED_BATTERY_KWH,
        help=f"Where a session gives no battery. Default: {ASSUMED_BATTERY_KWH:g}.",
    ),
    click.option(
        "--target-soc",
        type=Number(0.1, 1),
        default=ASSUMED_TARGET_SOC,
        help="At departure, where a session gives no state of charge. "
        f"Default: {ASSUMED_TARGET_SOC:g}.",
    ),
)


def batteries_are_given() -> bool:
    """Whether the running command was given either of the `battery_options`."""
    source = click.get_current_context().get_parameter_source
    default = click.core.ParameterSource.DEFAULT
    return any(source(name) != default for name in ("battery_kwh", "target_soc"))
