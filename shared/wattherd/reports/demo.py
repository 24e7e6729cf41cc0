"""The demo's report: load, limit, bid and price over time."""

from pathlib import Path
from typing import Any

import numpy as np
import plotly.graph_objects as go

from wattherd.domain.arrays import Floats
from wattherd.domain.grid import profile_at
from wattherd.reports import page
from wattherd.simulation.demo.demo_day import DemoDay
from wattherd.simulation.demo.play import DemoOutcome


def write_demo_report(path: Path, played: DemoDay, outcome: DemoOutcome) -> None:
    slots, ours, direct = outcome.slots, outcome.wattherd, outcome.direct
    times = page.wall_clock(slots.edges, played.timezone)

    def steps(name: str, values: Floats, colour: str, **more: Any) -> go.Scatter:
        return page.steps(name, times, values, colour, **more)

    base_kw = profile_at(played.area.base_load_kw, slots.starts, played.timezone)
    load = go.Figure(layout={"yaxis": {"title": "kW", "rangemode": "tozero"}})
    if base_kw.any():
        load.add_trace(steps("Other load", base_kw, page.PALE, fill="tozeroy"))
    fill = "tonexty" if base_kw.any() else "tozeroy"
    load.add_trace(steps("Wattherd", base_kw + ours.kw, page.TEAL, fill=fill))
    load.add_trace(steps("Charging on arrival", base_kw + direct.kw, page.AMBER))
    if played.area.limit_kw is not None:
        limit_kw = np.full(slots.count, played.area.limit_kw)
        load.add_trace(steps("Limit", limit_kw, page.RED, dash="dash"))
    bid = go.Figure(layout={"yaxis": {"title": "kW", "rangemode": "tozero"}, "height": 300})
    bid.add_trace(steps("Metered", ours.kw, page.TEAL, fill="tozeroy"))
    bid.add_trace(steps("Bought day-ahead", outcome.position_kw, page.BLUE))
    price = go.Figure(layout={"yaxis": {"title": f"{outcome.currency}/MWh"}, "height": 260})
    price.add_trace(steps("Day-ahead price", outcome.price, page.PURPLE))

    header, rows = outcome.comparison()
    headlines = [
        ("Saving per kWh", outcome.saving_text),
        ("Energy delivered", f"{ours.kwh / outcome.requested_kwh:.1%}"),
        ("Peak load", f"{ours.peak_kw:,.0f} kW"),
        ("Over the limit", f"{ours.exceeded_kwh:,.1f} kWh"),
    ]
    synthetic = f" Synthetic: {', '.join(played.synthetic)}." if played.synthetic else ""
    page.write_report(
        path,
        f"{len(played.cars)} cars on {played.day.day} {played.day:%B %Y}",
        f"Simulated chargers, steered by the live services. Times in {played.timezone}.{synthetic}",
        [
            page.Headlines(headlines),
            page.Plot("Load against the limit", load, "Quarter-hour means of the whole load."),
            page.Plot("The bid, and what the cars used", bid, "The difference is imbalance."),
            page.Plot("Price", price),
            page.ReportTable(
                "Against charging on arrival",
                header,
                rows,
                "Wattherd's cost is the ledger's, imbalance included. Charging on arrival ignores "
                "the limit and pays no imbalance.",
            ),
        ],
    )
