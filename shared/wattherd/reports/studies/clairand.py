"""Clairand's figures 4 to 15."""

from collections.abc import Iterator

import numpy as np
import plotly.graph_objects as go

from wattherd.reports.page import AMBER, BLUE, GREY, RED, TEAL, Block, Plot
from wattherd.reports.studies.page import dots, line, plot, second_axis, shades, shown
from wattherd.studies.clairand.printed import SWEEPS, Sweep
from wattherd.studies.result import Study


def blocks(study: Study) -> Iterator[Block]:
    day, per_mwh = study["day"], f"{study.currency}/MWh"
    hours = day["hour"] + 0.5
    room = line(hours, day["room_kw"], "The operator's limit", RED, dash="dash", shape="hvh")
    yield from (shown(study[name]) for name in ("table_i", "reference"))
    loads = [
        line(hours, day[f"limit_{limit}_kw"], name, colour, shape="hvh", width=width)
        for limit, name, colour, width in (
            ("hard", "Hard limit", AMBER, 6),
            ("none", "Limit ignored", BLUE, 2),
            ("soft", "Soft limit", TEAL, 2),
        )
    ]
    price = line(hours, day["price"], "Price", GREY, axis="y2", dash="dot", shape="hvh")
    note = "The limit is what the operator's level leaves above the base load."
    traces = [*loads, room, price]
    yield plot(
        "The reference day", "Hour", "Charging, kW", traces, note, yaxis2=second_axis(per_mwh)
    )
    yield shown(study["limits"])
    for sweep in SWEEPS:
        profiles = study["load_profiles"].where(sweep=sweep.parameter)
        loads = [
            line(hours, profiles.where(point=point)["load_kw"], f"{point:g}", colour, shape="hvh")
            for point, colour in zip(sweep.points, shades(len(sweep.points)), strict=True)
        ]
        yield plot(
            f"Load by {sweep.label[0].lower()}{sweep.label[1:]}",
            "Hour",
            "Charging, kW",
            [*loads, room],
        )
        yield _costs(study, sweep, per_mwh)
        yield shown(study[f"table_{sweep.table.lower()}"])
    yield shown(study["regressions"])


def _costs(study: Study, sweep: Sweep, per_mwh: str) -> Plot:
    boxes, table = (
        study["boxes"].where(sweep=sweep.parameter),
        study[f"table_{sweep.table.lower()}"],
    )
    traces = [
        go.Box(
            x=sweep.points,
            **{part: boxes[part] for part in ("q1", "median", "q3")},
            lowerfence=boxes["low"],
            upperfence=boxes["high"],
            name="Our runs",
            line={"color": TEAL, "width": 1},
        ),
        dots(sweep.points, table["unit_cost"], "Our mean", TEAL),
    ]
    for fit in study["regressions"].where(sweep=sweep.label, fit="our means").rows:
        x = np.linspace(sweep.points[0], sweep.points[-1])
        y = np.polyval([fit["square"] or 0.0, fit["linear"], fit["constant"]], x)
        traces.append(line(x, y, "Our regression", BLUE, width=1.5))
    if "unit_cost_paper" in table.header:
        traces.append(dots(sweep.points, table["unit_cost_paper"], "The paper", AMBER, "x"))
    return plot("Unit cost of all products", sweep.label, per_mwh, traces, table.note)
