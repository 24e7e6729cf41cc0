"""Guzmán's figures 1 and 2, at both targets."""

from collections.abc import Iterator

import plotly.graph_objects as go

from wattherd.reports.page import PALETTE, Block, Plot
from wattherd.reports.studies.page import line, plot, shown
from wattherd.studies.result import Study, Table

_COLOURS = (PALETTE[-1], *PALETTE[:-1], "#1f2933")


def blocks(study: Study) -> Iterator[Block]:
    cases, load = study["cases"], study["load"]
    yield shown(study["baseline"])
    for target in cases.distinct("target_percent"):
        rows = cases.where(target_percent=target)
        yield _bars(f"Cost at a target of {target}%", rows, "ratio", "Cost ÷ the non-participant's")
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
    yield from (shown(study[name]) for name in ("opportunity", "table_ii", "table_iii", "table_iv"))


def _bars(title: str, cases: Table, figure: str, unit: str) -> Plot:
    bars = []
    for objective, colour in zip(cases.distinct("objective"), _COLOURS, strict=True):
        own = cases.where(objective=objective)
        names = [f"{row['programme']}<br>{row['tariff']}" for row in own.rows]
        bars.append(go.Bar(x=names, y=own[figure], name=objective, marker_color=colour))
    return plot(title, "", unit, bars)
