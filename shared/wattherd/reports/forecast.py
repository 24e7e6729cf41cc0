"""Forecasts as pages: one day's scenarios, or a period's scores."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import plotly.graph_objects as go

from wattherd.app.forecast_replay import DayAhead
from wattherd.domain.arrays import Floats
from wattherd.domain.forecasts import QUANTILES, FleetForecast
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import HOUR
from wattherd.reports import page
from wattherd.reports.page import AMBER, GREY, TEAL, Block
from wattherd.reports.plots import dots, line, plot, steps, wall_clock
from wattherd.reports.tables import ReportTable

_LOW, _MEDIAN, _HIGH = (QUANTILES.index(level) for level in (0.1, 0.5, 0.9))
_BAND = "rgba(15, 139, 111, 0.18)"
_PRICE_ERRORS = ("naive_mae", "Yesterday's price", GREY), ("mae", "Forecast", TEAL)
_FAN_LAYOUT = {"yaxis_hoverformat": ",.1f", "legend_traceorder": "normal"}


def write_day_report(
    path: Path, ahead: DayAhead, actual: Sessions | None, timezone: str, market_timezone: str
) -> None:
    """`actual` holds the sessions that did arrive on the day."""
    figures: list[tuple[str, str]] = []
    plots: list[Block] = []
    if prices := ahead.prices:
        unit = f"{prices.currency}/MWh"
        figures.append((f"Expected price, {unit}", f"{prices.mean.value.mean():,.2f}"))
        if ahead.actual_price is not None and not np.isnan(ahead.actual_price).any():
            figures.append((f"Actual price, {unit}", f"{ahead.actual_price.mean():,.2f}"))
        times = wall_clock(prices.slots.edges, market_timezone)
        traces = _fan(times, _stepped(prices.quantiles), "hv")
        traces += _scenarios(times, _stepped(prices.scenarios), prices.weights, "hv")
        if ahead.actual_price is not None and not np.isnan(ahead.actual_price).all():
            traces.append(steps(times, ahead.actual_price, "Actual", AMBER))
        note = f"Method: {prices.method}. Times: {market_timezone}."
        plots.append(plot("Prices", "", unit, traces, note, **_FAN_LAYOUT))
    if fleet := ahead.fleet:
        low, median, high = fleet.daily_kwh[[_LOW, _MEDIAN, _HIGH], 0]
        figures += [("Median energy, kWh", f"{median:,.0f}")]
        figures += [("80% interval, kWh", f"{low:,.0f} to {high:,.0f}")]
        if ahead.actual_kwh is not None:
            figures.append(("Actual energy, kWh", f"{ahead.actual_kwh:,.0f}"))
        plots.append(_fleet_plot(fleet, actual, timezone))
    subtitle = "Made on the day before, from what was known before the gate closed."
    page.write_report(
        path, f"Forecast for {ahead.day}", subtitle, [page.Headlines(figures), *plots]
    )


def write_score_report(
    path: Path, days: Sequence[DayAhead], scores: ReportTable, currency: str
) -> None:
    blocks: list[Block] = [scores]
    if priced := [d for d in days if "price" in d.scores and d.scores["price"].count]:
        dates, means = [d.day for d in priced], [d.scores["price"].summary() for d in priced]
        traces = [
            go.Scatter(x=dates, y=[mean[key] for mean in means], name=name, line_color=colour)
            for key, name, colour in _PRICE_ERRORS
        ]
        title = "Mean absolute price error, by day"
        axis = {"rangemode": "tozero", "hoverformat": ",.1f"}
        blocks.append(plot(title, "", f"{currency}/MWh", traces, yaxis=axis))
    if fleets := [(d.day, d.fleet, d.actual_kwh) for d in days if d.fleet and "fleet" in d.scores]:
        dates, actual_kwh = [day for day, _, _ in fleets], [kwh for _, _, kwh in fleets]
        traces = _fan(dates, np.hstack([fleet.daily_kwh for _, fleet, _ in fleets]), "linear")
        marks = dots(dates, actual_kwh, "Actual", AMBER)
        traces.append(marks.update(marker_size=4) if len(fleets) > 60 else marks)
        blocks.append(plot("Energy of each day's arrivals", "", "kWh", traces, **_FAN_LAYOUT))
    subtitle = f"{days[0].day} to {days[-1].day}. No forecast saw the day that it is scored on."
    page.write_report(path, "Forecast scores", subtitle, blocks)


def _fleet_plot(fleet: FleetForecast, actual: Sessions | None, timezone: str) -> Block:
    edges = np.arange(fleet.start, fleet.end + 1, HOUR / 4)

    def arrived_kwh(cars: Sessions) -> Floats:
        return np.append(
            0.0, np.histogram(cars.arrival, edges, weights=cars.energy_kwh)[0].cumsum()
        )

    times = wall_clock(edges, timezone)
    curves = np.array([arrived_kwh(cars) for cars in fleet.scenarios])
    traces = _scenarios(times, curves, fleet.weights, "linear")
    traces.append(line(times, fleet.weights @ curves, "Expected", TEAL))
    if actual:
        traces.append(line(times, arrived_kwh(actual), "Actual", AMBER))
    title = "Energy of the day's arrivals, adding up"
    note = f"Method: {fleet.method}. Times: {timezone}."
    return plot(title, "", "kWh", traces, note, yaxis_hoverformat=",.0f")


def _fan(x: Any, quantiles: Floats, shape: str) -> list[go.Scatter]:
    """The median, in a band from the 10% to the 90% quantile."""
    high = line(x, quantiles[_HIGH], "90%", TEAL, width=0, shape=shape)
    low = line(x, quantiles[_LOW], "10% to 90%", TEAL, width=0, shape=shape, fill="tonexty")
    median = line(x, quantiles[_MEDIAN], "Median", TEAL, shape=shape)
    return [high.update(showlegend=False), low.update(fillcolor=_BAND), median]


def _scenarios(x: Any, rows: Floats, weights: Floats, shape: str) -> list[go.Scatter]:
    name, widths = "Scenarios (thicker is likelier)", 0.4 + 1.2 * weights / weights.max()
    style = {"legendgroup": "scenarios", "hoverinfo": "skip", "opacity": 0.5}
    return [
        line(x, row, name, GREY, width=width, shape=shape).update(style, showlegend=number == 0)
        for number, (row, width) in enumerate(zip(rows, widths, strict=True))
    ]


def _stepped(values: Floats) -> Floats:
    """With the last slot's value again, so that a step plot draws that slot too."""
    return np.concatenate([values, values[..., -1:]], axis=-1)
