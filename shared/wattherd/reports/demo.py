"""The demo's report: load, limit, bid and price over time."""

from pathlib import Path

import numpy as np

from wattherd.domain.grid import profile_at
from wattherd.reports.page import (
    AMBER,
    BLUE,
    PALE,
    PURPLE,
    RED,
    TEAL,
    Block,
    Headlines,
    write_report,
)
from wattherd.reports.plots import plot, steps, wall_clock
from wattherd.reports.tables import ReportTable
from wattherd.simulation.demo.demo_day import DemoDay
from wattherd.simulation.demo.play import DemoOutcome


def write_demo_report(path: Path, played: DemoDay, outcome: DemoOutcome) -> None:
    slots, ours, direct = outcome.slots, outcome.wattherd, outcome.direct
    times = wall_clock(slots.edges, played.timezone)
    base_kw = profile_at(played.area.base_load_kw, slots.starts, played.timezone)
    load = [steps(times, base_kw, "Other load", PALE, fill="tozeroy")] if base_kw.any() else []
    fill = "tonexty" if load else "tozeroy"
    load.append(steps(times, base_kw + ours.kw, "Wattherd", TEAL, fill=fill))
    load.append(steps(times, base_kw + direct.kw, "Charging on arrival", AMBER))
    if (limit_kw := played.area.limit_kw) is not None:
        load.append(steps(times, np.full(slots.count, limit_kw), "Limit", RED, dash="dash"))
    bid = [
        steps(times, ours.kw, "Metered", TEAL, fill="tozeroy"),
        steps(times, outcome.position_kw, "Bought day-ahead", BLUE),
    ]
    price = [steps(times, outcome.price, "Day-ahead price", PURPLE)]
    headlines = [
        ("Saving per kWh", outcome.saving_text),
        ("Energy delivered", f"{ours.kwh / outcome.requested_kwh:.1%}"),
        ("Peak load", f"{ours.peak_kw:,.0f} kW"),
        ("Over the limit", f"{ours.exceeded_kwh:,.1f} kWh"),
    ]
    means, imbalance = "Quarter-hour means of the whole load.", "The difference is imbalance."
    costs = (
        "Wattherd's cost is the ledger's, imbalance included. Charging on arrival ignores "
        "the limit and pays no imbalance."
    )
    blocks: list[Block] = [
        Headlines(headlines),
        plot("Load against the limit", "", "kW", load, means, yaxis_rangemode="tozero"),
        plot("The bid, and what the cars used", "", "kW", bid, imbalance, height=300),
        plot("Price", "", f"{outcome.currency}/MWh", price, height=260, showlegend=False),
        ReportTable("Against charging on arrival", *outcome.comparison(), costs),
    ]
    synthetic = f" Synthetic: {', '.join(played.synthetic)}." if played.synthetic else ""
    title = f"{len(played.cars)} cars on {played.day.day} {played.day:%B %Y}"
    subtitle = f"Simulated chargers, steered by the live services. Times in {played.timezone}."
    write_report(path, title, subtitle + synthetic, blocks)
