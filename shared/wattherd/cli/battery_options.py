"""The flags for batteries that a file of sessions does not describe."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import click
import numpy as np

from wattherd.domain.errors import InputError
from wattherd.domain.sessions import Sessions


def battery_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The command receives `battery_kwh` and `target_soc`."""
    command = click.option(
        "--target-soc",
        type=click.FloatRange(0.1, 1),
        default=0.9,
        callback=_a_number,
        help="At departure, where a session gives no state of charge. Default: 0.9.",
    )(command)
    return click.option(
        "--battery-kwh",
        type=click.FloatRange(1, 5000),
        default=50.0,
        callback=_a_number,
        help="Where a session gives no battery. Default: 50.",
    )(command)


def _a_number(_context: click.Context, _option: click.Parameter, value: float) -> float:
    if math.isnan(value):
        raise InputError("--battery-kwh and --target-soc must be numbers")
    return value


def batteries_are_given() -> bool:
    """Whether the running command was given either flag."""
    source = click.get_current_context().get_parameter_source
    default = click.core.ParameterSource.DEFAULT
    return any(source(name) != default for name in ("battery_kwh", "target_soc"))


def with_batteries(sessions: Sessions, battery_kwh: float, target_soc: float) -> Sessions:
    from wattherd.planning.flex_battery import with_assumed_batteries

    size_kwh, stored_kwh, _ = with_assumed_batteries(
        sessions.battery_kwh, sessions.arrival_soc, sessions.energy_kwh, battery_kwh, target_soc
    )
    return replace(sessions, battery_kwh=size_kwh, arrival_soc=stored_kwh / size_kwh)


def battery_notes(sessions: Sessions, battery_kwh: float, target_soc: float) -> list[str]:
    """What is assumed of these sessions, if anything."""
    count = int(np.isnan(sessions.battery_kwh + sessions.arrival_soc).sum())
    note = (
        f"{count:,} sessions give no battery or state of charge, and are taken "
        f"to have {battery_kwh:g} kWh and to leave at {target_soc:.0%}"
    )
    return [note] if count else []
