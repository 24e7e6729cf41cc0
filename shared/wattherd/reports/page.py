"""One look for every report: a single HTML file that opens offline."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import plotly.graph_objects as go
from jinja2 import Environment, PackageLoader
from markupsafe import Markup, escape
from numpy.typing import NDArray
from plotly.offline import get_plotlyjs

from wattherd.domain.arrays import Floats
from wattherd.domain.time import utc_offsets
from wattherd.reports.tables import ReportTable as ReportTable

TEAL, BLUE, AMBER, RED, PURPLE, GREY = PALETTE = (
    "#0f8b6f",
    "#2f6fd0",
    "#d98a00",
    "#c8372d",
    "#8154c0",
    "#7b8794",
)
PALE = "#c3cbd4"

_TEMPLATE = go.layout.Template(
    layout={
        "colorway": PALETTE,
        "font": {"family": "Inter, system-ui, sans-serif", "size": 13, "color": "#1f2933"},
        "margin": {"l": 60, "r": 20, "t": 30, "b": 45},
        "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom"},
        "xaxis": {"gridcolor": "#e8ecf0", "zerolinecolor": "#cbd2d9", "automargin": True},
        "yaxis": {"gridcolor": "#e8ecf0", "zerolinecolor": "#cbd2d9", "automargin": True},
        "hovermode": "x unified",
    }
)


@dataclass(frozen=True)
class Headlines:
    """Large figures, as (label, value)."""

    items: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Plot:
    title: str
    figure: go.Figure
    note: str = ""


@dataclass(frozen=True)
class Text:
    title: str
    paragraphs: Sequence[str]


Block = Headlines | ReportTable | Plot | Text


def wall_clock(instants: Floats, timezone: str) -> NDArray[np.datetime64]:
    """Instants as local times, for a plot's axis."""
    return (instants + utc_offsets(instants, timezone)).astype("datetime64[s]")


def steps(
    name: str, edges: object, values: Floats, colour: str, dash: str = "solid", **more: object
) -> go.Scatter:
    """A line that holds each value from its edge to the next."""
    line = {"shape": "hv", "color": colour, "dash": dash, "width": 2}
    y = np.r_[values, values[-1]].round(2)
    return go.Scatter(x=edges, y=y, name=name, mode="lines", line=line, **more)


def plot_label(text: str) -> str:
    """Users' text for a plot, where Plotly would otherwise read tags in it."""
    return str(escape(text))


def write_report(path: Path, title: str, subtitle: str, blocks: Sequence[Block]) -> None:
    def draw(figure: go.Figure) -> Markup:
        figure.update_layout(template=_TEMPLATE, height=figure.layout.height or 360)
        config = {"displayModeBar": False, "responsive": True}
        return Markup(figure.to_html(full_html=False, include_plotlyjs=False, config=config))

    templates = Environment(loader=PackageLoader("wattherd.reports"), autoescape=True)
    page = templates.get_template("report.html").render(
        title=title,
        subtitle=subtitle,
        blocks=[(type(block).__name__, block) for block in blocks],
        draw=draw,
        plotly=Markup(get_plotlyjs()),
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(page, encoding="utf-8")
