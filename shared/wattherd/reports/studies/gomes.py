"""Gomes's figures 1 and 2, and the held-out days."""

from collections.abc import Iterator

import numpy as np
import plotly.graph_objects as go

from wattherd.reports.page import BLUE, GREY, RED, TEAL, Block, Plot
from wattherd.reports.plots import line, plot, second_axis, shades
from wattherd.reports.studies.tables import shown
from wattherd.studies.result import Study, StudyTable


def blocks(study: Study) -> Iterator[Block]:
    bids, each, held = study["bids"], study["scenario_hours"], study["held_out"]
    hours, numbers = bids["hour"], each.distinct("scenario")
    yield shown(study["profit"])
    band = go.Scatter(
        x=np.r_[hours, hours[::-1]],
        y=np.r_[bids["price_p95"], bids["price_p5"][::-1]],
        fill="toself",
        fillcolor="#e1e6eb",
        mode="none",
        name="90% of the draws",
    )
    prices = [
        line(hours, each.where(scenario=number)["price"], str(number), colour)
        for number, colour in zip(numbers, shades(len(numbers)), strict=True)
    ]
    yield plot("Price scenarios", "Hour", f"{study.currency}/MWh", [band, *prices])
    driving = go.Heatmap(
        x=hours,
        y=numbers,
        z=each["driving_mwh"].reshape(len(numbers), -1),
        colorscale=["#ffffff", BLUE],
        colorbar={"title": "MWh", "thickness": 12},
        xgap=1,
        ygap=1,
    )
    rows = {"yaxis_autorange": "reversed", "yaxis_type": "category", "hovermode": "closest"}
    yield plot("Driving scenarios", "Hour", "Scenario", [driving], **rows)
    yield shown(study["scenarios"])
    yield _bids(
        "As printed: the mean of the scenarios' own bids", bids, "foresight_mw", "foresight_soc"
    )
    yield _bids("One bid that can be submitted", bids, "bid_mw", "soc")
    days = held.distinct("day")
    profits = [
        go.Bar(x=days, y=held["foresight"], name="Perfect foresight", marker_color=GREY),
        go.Bar(x=days, y=held["one_bid"], name="The one bid", marker_color=TEAL),
    ]
    if days:
        yield plot(held.title, "", study.currency, profits)


def _bids(title: str, bids: StudyTable, power: str, soc: str) -> Plot:
    hours, mw = bids["hour"], bids[power]
    traces = [
        go.Bar(x=hours + 0.5, y=np.maximum(mw, 0), name="Buy", marker_color=RED),
        go.Bar(x=hours + 0.5, y=np.minimum(mw, 0), name="Sell", marker_color=TEAL),
        line(hours + 1, 100 * bids[soc], "Expected state of charge", BLUE, axis="y2"),
    ]
    axis = second_axis("State of charge, %", range=[0, 100])
    return plot(title, "Hour", "MW", traces, barmode="relative", yaxis2=axis)
