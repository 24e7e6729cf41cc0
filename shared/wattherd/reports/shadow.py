"""The page of `wattherd shadow`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import plotly.graph_objects as go

from wattherd.domain.time import local_hours
from wattherd.reports.page import GREY, TEAL, Block, Plot, Table, Text, write_report
from wattherd.simulation.shadow import Shadowed


def write_shadow_report(
    path: Path,
    areas: Sequence[Shadowed],
    header: Sequence[str],
    rows: Sequence[Sequence[str]],
    period: str,
    verdict: str,
    timezone: str,
) -> None:
    kwh = np.zeros((2, 24))
    for area in areas:
        hour = local_hours(area.slots.starts, timezone).astype(int)
        for side, account in enumerate((area.metered, area.steered)):
            kwh[side] += np.bincount(hour, account.kw * area.slots.hours, 24)
    axes = {"xaxis": {"title": "Hour of the day", "dtick": 3}, "yaxis": {"title": "kWh"}}
    figure = go.Figure(layout=axes)
    for name, by_hour, colour in zip(header[1:], kwh, (GREY, TEAL), strict=True):
        figure.add_bar(x=list(range(24)), y=by_hour, name=name, marker_color=colour)
    blocks: list[Block] = [
        Text("Result", [verdict]),
        Table("The same sessions, twice", header, rows),
        Plot("When the energy is drawn", figure),
    ]
    write_report(path, "Shadow mode", period, blocks)
