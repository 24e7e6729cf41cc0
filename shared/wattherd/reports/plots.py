"""Plots, and the lines and marks that go on them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import plotly.graph_objects as go
from markupsafe import escape
from numpy.typing import NDArray
from plotly.colors import sample_colorscale

from wattherd.domain.arrays import Floats, Ints
from wattherd.domain.time import to_wall
from wattherd.reports.page import Plot


def wall_clock(instants: Floats, timezone: str) -> NDArray[np.datetime64]:
    """Instants as local times, for a plot's axis."""
    return to_wall(instants, timezone).astype("datetime64[s]")


def plot(title: str, x: str, y: str, traces: Iterable[Any], note: str = "", **layout: Any) -> Plot:
    axes = {"xaxis_title": plot_label(x), "yaxis_title": plot_label(y), "showlegend": True}
    return Plot(title, go.Figure(list(traces)).update_layout(axes | layout), note)


def line(
    x: Any, y: Any, name: str, colour: str, *, axis: str = "y", fill: str = "", **style: Any
) -> go.Scatter:
    style["color"] = colour
    return go.Scatter(x=x, y=y, name=name, mode="lines", yaxis=axis, fill=fill or None, line=style)


def dots(x: Any, y: Any, name: str, colour: str, symbol: str = "circle") -> go.Scatter:
    marker = {"color": colour, "symbol": symbol, "size": 8}
    return go.Scatter(x=x, y=y, name=name, mode="markers", marker=marker)


def shades(count: int) -> list[str]:
    """For lines that are in an order."""
    return list(sample_colorscale("Viridis", np.linspace(0, 0.9, count).tolist()))


def second_axis(title: str, **more: Any) -> dict[str, Any]:
    side = {"overlaying": "y", "side": "right", "showgrid": False, "zeroline": False}
    return {"title": plot_label(title), "automargin": True, "tickmode": "auto", **side, **more}


def steps(edges: Any, values: Floats, name: str, colour: str, **style: Any) -> go.Scatter:
    """A line that holds each value from its edge to the next. An infinite value leaves a gap."""
    shown = np.where(np.isfinite(values), values, np.nan).round(3)
    return line(edges, np.r_[shown, shown[-1]], name, colour, shape="hv", **style)


def mean_by(groups: Ints, values: Floats, count: int) -> Floats:
    """The mean of the known values in each of `count` groups; NaN where it has none."""
    known = ~np.isnan(values)
    sizes = np.bincount(groups[known], minlength=count)
    return np.bincount(groups[known], values[known], count) / np.where(sizes, sizes, np.nan)


def plot_label(text: str) -> str:
    """Users' text for a plot, where Plotly would otherwise read tags in it."""
    return str(escape(text))
