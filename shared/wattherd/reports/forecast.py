"""Forecasts as pages: one day's scenarios, or a period's scores."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import plotly.graph_objects as go

from wattherd.domain.arrays import Floats
from wattherd.domain.forecasts import QUANTILES, FleetForecast
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import HOUR
from wattherd.reports.page import (
    AMBER,
    GREY,
    TEAL,
    Block,
    Headlines,
    Plot,
    ReportTable,
    plot_label,
    wall_clock,
    write_report,
)

if TYPE_CHECKING:
    from wattherd.app.forecast_replay import DayAhead

_LOW, _MEDIAN, _HIGH = (QUANTILES.index(level) for level in (0.1, 0.5, 0.9))
_BAND = "rgba(15, 139, 111, 0.18)"


def write_day_report(
    path: Path, ahead: "DayAhead", actual: Sessions | None, timezone: str, market_timezone: str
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
        figure = _fan(times, _stepped(prices.quantiles), plot_label(unit), "hv")
        _add_scenarios(figure, times, _stepped(prices.scenarios), prices.weights, "hv")
        if ahead.actual_price is not None:
            _add_actual(figure, times, _stepped(ahead.actual_price), "hv")
        plots.append(Plot("Prices", figure, f"Method: {prices.method}. Times: {market_timezone}."))
    if fleet := ahead.fleet:
        low, median, high = fleet.daily_kwh[[_LOW, _MEDIAN, _HIGH], 0]
        figures += [("Median energy, kWh", f"{median:,.0f}")]
        figures += [("80% interval, kWh", f"{low:,.0f} to {high:,.0f}")]
        if ahead.actual_kwh is not None:
            figures.append(("Actual energy, kWh", f"{ahead.actual_kwh:,.0f}"))
        plots.append(_fleet_plot(fleet, actual, timezone))
    subtitle = "Made on the day before, from what was known before the gate closed."
    write_report(path, f"Forecast for {ahead.day}", subtitle, [Headlines(figures), *plots])


def write_score_report(path: Path, days: Sequence["DayAhead"], scores: ReportTable) -> None:
    blocks: list[Block] = [scores]
    priced = [
        (d.day, d.prices, d.scores["price"]) for d in days if d.prices and "price" in d.scores
    ]
    priced = [row for row in priced if row[2].count]
    if priced:
        figure, dates = go.Figure(), [day for day, _, _ in priced]
        for name, color, errors in (
            ("Yesterday's price", GREY, [s.naive_error / s.count for _, _, s in priced]),
            ("Forecast", TEAL, [s.error / s.count for _, _, s in priced]),
        ):
            figure.add_scatter(x=dates, y=errors, name=name, line={"color": color, "width": 1.4})
        unit = plot_label(f"{priced[0][1].currency}/MWh")
        figure.update_yaxes(title=unit, rangemode="tozero", hoverformat=",.1f")
        blocks.append(Plot("Mean absolute price error, by day", figure))
    fleets = [(d.day, d.fleet, d.actual_kwh) for d in days if d.fleet and "fleet" in d.scores]
    if fleets:
        dates = [day for day, _, _ in fleets]
        figure = _fan(dates, np.hstack([f.daily_kwh for _, f, _ in fleets]), "kWh", "linear")
        marker = {"color": AMBER, "size": 4 if len(fleets) > 60 else 8}
        actual_kwh = [kwh for _, _, kwh in fleets]
        figure.add_scatter(x=dates, y=actual_kwh, name="Actual", mode="markers", marker=marker)
        blocks.append(Plot("Energy of each day's arrivals", figure))
    subtitle = f"{days[0].day} to {days[-1].day}. No forecast saw the day that it is scored on."
    write_report(path, "Forecast scores", subtitle, blocks)


def _fleet_plot(fleet: FleetForecast, actual: Sessions | None, timezone: str) -> Plot:
    edges = np.arange(fleet.start, fleet.end + 1, HOUR / 4)

    def arrived_kwh(cars: Sessions) -> Floats:
        return np.append(
            0.0, np.histogram(cars.arrival, edges, weights=cars.energy_kwh)[0].cumsum()
        )

    times, figure = wall_clock(edges, timezone), go.Figure()
    curves = np.array([arrived_kwh(cars) for cars in fleet.scenarios])
    _add_scenarios(figure, times, curves, fleet.weights, "linear")
    figure.add_scatter(x=times, y=fleet.weights @ curves, name="Expected", line={"color": TEAL})
    if actual:
        _add_actual(figure, times, arrived_kwh(actual), "linear")
    figure.update_yaxes(title="kWh", hoverformat=",.0f")
    note = f"Method: {fleet.method}. Times: {timezone}."
    return Plot("Energy of the day's arrivals, adding up", figure, note)


def _fan(x: Any, quantiles: Floats, unit: str, shape: str) -> go.Figure:
    figure, edge = go.Figure(), {"mode": "lines", "line": {"width": 0, "shape": shape}}
    figure.add_scatter(x=x, y=quantiles[_HIGH], name="90%", showlegend=False, **edge)
    figure.add_scatter(
        x=x, y=quantiles[_LOW], name="10% to 90%", fill="tonexty", fillcolor=_BAND, **edge
    )
    line = {"color": TEAL, "shape": shape}
    figure.add_scatter(x=x, y=quantiles[_MEDIAN], name="Median", mode="lines", line=line)
    figure.update_yaxes(title=unit, hoverformat=",.1f")
    figure.update_layout(legend_traceorder="normal")
    return figure


def _add_scenarios(figure: go.Figure, x: Any, rows: Floats, weights: Floats, shape: str) -> None:
    for number, (row, weight) in enumerate(zip(rows, weights, strict=True)):
        figure.add_scatter(
            x=x,
            y=row,
            name="Scenarios (thicker is likelier)",
            legendgroup="scenarios",
            showlegend=number == 0,
            hoverinfo="skip",
            opacity=0.5,
            line={"color": GREY, "width": 0.4 + 1.2 * weight / weights.max(), "shape": shape},
        )


def _add_actual(figure: go.Figure, x: Any, values: Floats, shape: str) -> None:
    if not np.isnan(values).all():
        figure.add_scatter(x=x, y=values, name="Actual", line={"color": AMBER, "shape": shape})


def _stepped(values: Floats) -> Floats:
    """With the last slot's value again, so that a step plot draws that slot too."""
    return np.concatenate([values, values[..., -1:]], axis=-1)
