"""Guzmán's figures 1 and 2, at both targets."""

from collections.abc import Iterator

import plotly.graph_objects as go

from wattherd.reports.page import PALETTE, Block, Plot
from wattherd.reports.plots import dots, line, plot
from wattherd.reports.studies.tables import shown
from wattherd.studies.result import Study, StudyTable

_COLOURS = (PALETTE[-1], *PALETTE[:-1], "#1f2933")
_TABLES = ("off_peak", "opportunity", "table_ii", "table_iii", "table_iv")


def blocks(study: Study) -> Iterator[Block]:
    cases, load = study["cases"], study["load"]
    yield shown(study["baseline"])
    for target in cases.distinct("target_percent"):
        rows = cases.where(target_percent=target)
        costs = _bars(f"Cost at a target of {target}%", rows, "ratio", "Ratio")
        for name in ("table_ii", "table_iii") if target == 100 else ("table_iv",):
            _mark_the_papers(costs.figure, study[name])
        yield costs
        yield _bars(f"Peak at a target of {target}%", rows, "peak_kw", "kW")
        if rows["shortfall_kwh"].max() > 0.05:
            yield _bars(f"Shortfall at a target of {target}%", rows, "shortfall_kwh", "kWh")
    names = cases.distinct("objective")
    loads = [
        line(
            load.distinct("start"),
            load[f"objective_{n}_kw"],
            names[n - 1],
            _COLOURS[n - 1],
            shape="hv",
        )
        for n in (1, 2, 5, 6)
    ]
    yield plot(load.title, "UTC", "kW", loads)
    yield from (shown(study[name]) for name in _TABLES)


def _bars(title: str, cases: StudyTable, figure: str, unit: str) -> Plot:
    bars = []
    for objective, colour in zip(cases.distinct("objective"), _COLOURS, strict=True):
        own = cases.where(objective=objective)
        style = {"name": objective, "offsetgroup": objective, "marker_color": colour}
        bars.append(go.Bar(x=_names(own), y=own[figure], **style))
    return plot(title, "", unit, bars, scattermode="group")


def _mark_the_papers(figure: go.Figure, table: StudyTable) -> None:
    if "ratio_paper" in table.header:
        for objective in table.distinct("objective"):
            own, first = table.where(objective=objective), len(figure.data) == len(_COLOURS)
            marks = dots(_names(own), own["ratio_paper"], "The paper", "#000000", "x-thin-open")
            figure.add_trace(
                marks.update(offsetgroup=objective, legendgroup="paper", showlegend=first)
            )


def _names(cases: StudyTable) -> list[str]:
    return [f"{row['programme']}<br>{row['tariff']}" for row in cases.rows]
