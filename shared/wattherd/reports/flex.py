"""The report of `wattherd flex`."""

from pathlib import Path

import numpy as np
import plotly.graph_objects as go

from wattherd.app.flex.sessions import FleetFlex
from wattherd.domain.arrays import Floats
from wattherd.domain.time import local_hours
from wattherd.reports.page import BLUE, GREY, TEAL, Block, Headlines, Text, write_report
from wattherd.reports.plots import line, mean_by, plot, second_axis, wall_clock

_WEEK_SLOTS = 7 * 96
_TALLEST_IN_PEAKS = 2


def write_flex_report(
    path: Path,
    flex: FleetFlex,
    headlines: list[tuple[str, str]],
    notes: list[str],
    timezone: str,
    currency: str,
) -> None:
    quarter = (local_hours(flex.slots.starts, timezone) * 4).round().astype(int) % 96

    def battery(title: str, x_title: str, x: object, series: list[Floats], note: str) -> Block:
        charge_kwh, discharge_kwh, price = series
        traces = [
            line(x, kwh, name, colour).update(stackgroup="battery")
            for kwh, name, colour in (
                (charge_kwh, "Can charge", TEAL),
                (discharge_kwh, "Can discharge", BLUE),
            )
        ]
        if np.isfinite(price).any():
            traces.append(line(x, price, "Price", GREY, axis="y2", dash="dot", shape="hv"))
        return plot(title, x_title, "kWh", traces, note, yaxis2=second_axis(f"{currency}/MWh"))

    series = [flex.battery.charge_kwh, flex.battery.discharge_kwh, flex.price]
    typical = [mean_by(quarter, values, 96) for values in series]
    priced = ~np.isnan(flex.price)
    peak = int((flex.battery.total_kwh * (priced if priced.any() else 1)).argmax())
    weeks = slice(max(peak - _WEEK_SLOTS, 0), peak + _WEEK_SLOTS)
    times = wall_clock(flex.slots.starts[weeks], timezone)
    note = (
        "Each car counts half of what it could charge beyond its need, each way, as far as its "
        "battery allows. This is a metric, and not power that can be dispatched."
    )
    dates = [day.day for day in flex.days]
    by_day = [line(dates, [day.mean_kwh for day in flex.days], "Mean battery", GREY)]
    if flex.value_kwh is not None:
        values = [day.value_kwh for day in flex.days]
        by_day.append(go.Bar(x=dates, y=values, name="Value", marker_color=TEAL))
    meaning = (
        "The value, VoDEB, weighs the battery by how far each price is above the day's lowest."
    )
    top_kwh, axis = _TALLEST_IN_PEAKS * max(day.peak_kwh for day in flex.days), {}
    if any((day.value_kwh or 0.0) > top_kwh for day in flex.days):
        axis = {"yaxis_range": [0, top_kwh]}
        meaning += " Where a day's prices sum to almost 0, it is off the scale."
    blocks: list[Block] = [
        Headlines(headlines),
        *([Text("Notes", [f"{each}." for each in notes])] if notes else []),
        battery("The mean day", "Hour", np.arange(96) / 4, typical, note),
        battery("Around the peak", timezone, times, [each[weeks] for each in series], ""),
        plot("Day by day", "", "kWh", by_day, meaning, **axis),
    ]
    write_report(path, "The fleet as one battery", f"{dates[0]} to {dates[-1]}", blocks)
