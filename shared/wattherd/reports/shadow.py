"""The page of `wattherd shadow`."""

from pathlib import Path

import numpy as np
import plotly.graph_objects as go

from wattherd.domain.time import local_hours
from wattherd.reports.page import GREY, TEAL, Block, Text, write_report
from wattherd.reports.plots import plot
from wattherd.reports.shadow_tables import ShadowFindings


def write_shadow_report(path: Path, findings: ShadowFindings, timezone: str) -> None:
    table = findings.table()
    kwh = np.zeros((2, 24))
    for area in findings.areas:
        hour = local_hours(area.slots.starts, timezone).astype(int)
        for side, account in enumerate((area.metered, area.steered)):
            kwh[side] += np.bincount(hour, account.kw * area.slots.hours, 24)
    bars = [
        go.Bar(x=list(range(24)), y=by_hour, name=name, marker_color=colour)
        for name, by_hour, colour in zip(table.header[1:], kwh, (GREY, TEAL), strict=True)
    ]
    blocks: list[Block] = [
        Text("Result", [findings.conclusion(), *findings.notes]),
        table,
        plot("When the energy is drawn", "Hour of the day", "kWh", bars, xaxis_dtick=3),
    ]
    subtitle = f"Arrivals from {findings.first} to {findings.last}. Times in {timezone}."
    write_report(path, "Shadow mode", subtitle, blocks)
