"""`wattherd inspect`: what a file holds, and how it was read."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from wattherd.cli.input_options import reading_options
from wattherd.cli.inputs import Inputs, refuse_overwriting
from wattherd.cli.options import PATH
from wattherd.cli.output import json_option, notice, print_json, printable
from wattherd.domain.series import Prices, Series
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import HOUR, to_datetime, to_iso
from wattherd.files.gaps import describe_gaps
from wattherd.files.reading import Findings, Kind


@click.command()
@click.argument("files", nargs=-1, required=True, type=PATH)
@click.option("--kind", type=click.Choice(["sessions", "prices", "load"]), help="What FILES hold.")
@reading_options
@json_option
def command(files: tuple[Path, ...], kind: Kind | None, inputs: Inputs, as_json: bool) -> None:
    """Say what was found, assumed and skipped in sessions, prices or load."""
    from wattherd.files.inspection import inspect_files

    refuse_overwriting(inputs.skipped_path, *files)
    kind, read = inspect_files(files, inputs.options, kind)
    data, found = read.data, read.found
    inputs.keep_skipped(found)
    # Times that the fleet's own clock gave are shown on that clock.
    clock = found.timezone if found.zoneless and kind != "prices" else None
    result = {
        "kind": kind,
        "format": found.format,
        "rows": found.rows,
        "usable": found.usable,
        "skipped": found.skipped,
        "other_rows": found.other_rows,
        "suspect": found.suspect,
        "first": _shown(found.first, clock),
        "last": _shown(found.last, clock),
        "timezone": found.timezone,
        **(_session_facts(data) if isinstance(data, Sessions) else _series_facts(data)),
        "columns": found.columns,
        "choices": found.choices,
        "assumed": found.assumed,
    }
    if as_json:
        for text in found.assumed:
            notice(text)
        print_json(result)
    else:
        click.echo(printable("\n".join(_lines(result, found, data))))


def _shown(instant: float | None, timezone: str | None) -> str | None:
    if instant is None:
        return None
    return to_datetime(instant, timezone).isoformat("T", "seconds") if timezone else to_iso(instant)


def _session_facts(sessions: Sessions) -> dict[str, Any]:
    return {
        "total_kwh": round(float(sessions.energy_kwh.sum()), 6),
        "largest_kwh": float(sessions.energy_kwh.max()),
        "median_stay_hours": round(float(np.median(sessions.stay_hours)), 3),
        **{
            f"{name}s": len(set(getattr(sessions, name)) - {""})
            for name in ("user", "site", "station")
        },
        "with_driver_input": int((~np.isnan(sessions.stated_departure)).sum()),
    }


def _series_facts(series: Series) -> dict[str, Any]:
    hours = (series.end - series.start) / HOUR
    mean = round(float(np.average(series.value, weights=hours)), 6)
    facts: dict[str, Any] = {
        "total_kwh": round(float(series.value @ hours), 6),
        "mean_kw": mean,
        "peak_kw": float(series.value.max()),
    }
    if isinstance(series, Prices):
        facts = {
            "currency": series.currency,
            "mean_price": round(float(series.value.mean()), 6),
            "time_weighted_mean_price": mean,
            "min_price": float(series.value.min()),
            "max_price": float(series.value.max()),
        }
    return facts | {
        "intervals": len(series),
        "step_minutes": np.unique(np.round(hours * 60, 3)).tolist(),
        "gaps": [{"start": to_iso(start), "end": to_iso(end)} for start, end in series.gaps()],
    }


def _lines(result: dict[str, Any], found: Findings, data: Sessions | Series) -> list[str]:
    rows = f"{found.usable:,} usable of {found.rows:,}"
    facts = {
        "Kind": f"{result['kind']} ({found.format})",
        "Rows": rows + (f"; {found.other_rows:,} are of other series" if found.other_rows else ""),
        "Period": f"{result['first']} to {result['last']}",
        "Time zone": found.timezone or "not known",
        **_figures(result),
        "Columns": ", ".join(f"{ours}={theirs}" for ours, theirs in found.columns.items()),
        "Series": ", ".join(found.choices[:30]),
    }
    if isinstance(data, Series):
        facts["Gaps"] = describe_gaps(data.gaps()) if result["gaps"] else "none"
    lines = [f"{name:<10} {text}" for name, text in facts.items() if text]
    skipped = [str(group) for group in found.skipped_rows[:20]]
    if len(found.skipped_rows) > 20:
        skipped.append("more; --skipped FILE lists them all")
    suspect = [f"{count:,} {reason}" for reason, count in found.suspect.items()]
    for title, items in (
        ("Assumed", found.assumed),
        ("Skipped", skipped),
        ("Kept, but odd", suspect),
    ):
        lines += ["", title, *(f"  {item}" for item in items)] if items else []
    return lines


def _figures(result: dict[str, Any]) -> dict[str, str]:
    if result["kind"] == "sessions":
        counts = (
            f"{result[name]:,} {name}" for name in ("users", "sites", "stations") if result[name]
        )
        return {
            "Energy": "{total_kwh:,.2f} kWh; the largest session {largest_kwh:,.2f} kWh".format(
                **result
            ),
            "Stay": f"median {result['median_stay_hours']:.1f} h",
            "Fleet": ", ".join(counts),
        }
    steps = " and ".join(f"{minutes:g}" for minutes in result["step_minutes"][:5])
    figures = {"Intervals": f"{result['intervals']:,} of {steps} minutes"}
    if result["kind"] == "prices":
        text = "mean {mean_price:,.2f} {currency}/MWh, from {min_price:,.2f} to {max_price:,.2f}"
        return figures | {"Price": text.format(**result)}
    text = "{total_kwh:,.1f} kWh; mean {mean_kw:,.2f} kW, peak {peak_kw:,.2f} kW"
    return figures | {"Load": text.format(**result)}
