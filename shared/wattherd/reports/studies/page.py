"""A study's report: where its inputs came from, then its plots and tables."""

from collections.abc import Iterable
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import plotly.graph_objects as go
from plotly.colors import sample_colorscale

from wattherd.reports import page
from wattherd.reports.studies.tables import formatted
from wattherd.studies.result import Study, StudyTable


def write_study_report(path: Path, name: str, study: Study, flags: str) -> None:
    """`flags` are the parameters that differ from their defaults."""
    sources = [f"{each.input}: {each.kind}. {each.detail}" for each in study.sources]
    parameters = f"Run with {flags}." if flags else "Every parameter has its default."
    blocks: list[page.Block] = [
        page.Headlines([pair for pair in study.headlines if not pair[1].startswith("nan")]),
        page.Text("The question", [study.question]),
        page.Text("Inputs", [*sources, f"Money is in {study.currency}. {parameters}"]),
        page.Text("What these figures do not show", study.caveats),
        *import_module(f"{__package__}.{name}").blocks(study),
    ]
    page.write_report(path, study.title, f"After {study.citation}", blocks)


def shown(table: StudyTable, title: str = "") -> page.ReportTable:
    return page.ReportTable(title or table.title, *formatted(table), table.note)


def plot(
    title: str, x: str, y: str, traces: Iterable[Any], note: str = "", **layout: Any
) -> page.Plot:
    figure = go.Figure(list(traces)).update_layout(xaxis_title=x, yaxis_title=y, showlegend=True)
    return page.Plot(title, figure.update_layout(**layout), note)


def line(x: Any, y: Any, name: str, colour: str, *, axis: str = "y", **style: Any) -> go.Scatter:
    return go.Scatter(
        x=x, y=y, name=name, mode="lines", yaxis=axis, line={"color": colour, **style}
    )


def dots(x: Any, y: Any, name: str, colour: str, symbol: str = "circle") -> go.Scatter:
    marker = {"color": colour, "symbol": symbol, "size": 8}
    return go.Scatter(x=x, y=y, name=name, mode="markers", marker=marker)


def shades(count: int) -> list[str]:
    """For lines that are in an order."""
    return list(sample_colorscale("Viridis", np.linspace(0, 0.9, count).tolist()))


def second_axis(title: str, **more: Any) -> dict[str, Any]:
    side = {"overlaying": "y", "side": "right", "showgrid": False, "zeroline": False}
    return {"title": title, "automargin": True, "tickmode": "auto", **side, **more}
