"""One look for every report: a single HTML file that opens offline."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import plotly.graph_objects as go
from jinja2 import Environment, PackageLoader
from markupsafe import Markup
from plotly.offline import get_plotlyjs

from wattherd.reports.tables import ReportTable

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
