"""Clairand's figures 4 to 15."""

from collections.abc import Iterator

import numpy as np
import plotly.graph_objects as go

from wattherd.reports.page import AMBER, BLUE, GREY, RED, TEAL, Block, Plot
from wattherd.reports.plots import dots, line, plot, second_axis, shades, steps
from wattherd.reports.studies.tables import shown
from wattherd.studies.clairand.printed import SWEEPS, Sweep
from wattherd.studies.result import Study

_HOURS = np.arange(25)


def blocks(study: Study) -> Iterator[Block]:
    day, per_mwh = study["day"], f"{study.currency}/MWh"
    headroom = steps(_HOURS, day["room_kw"], "The operator's limit", RED, dash="dash")
    yield from (shown(study[name]) for name in ("table_i", "reference"))
    traces = [
        steps(_HOURS, day["limit_hard_kw"], "Hard limit", AMBER, width=6),
        steps(_HOURS, day["limit_none_kw"], "Limit ignored", BLUE),
        steps(_HOURS, day["limit_soft_kw"], "Soft limit", TEAL),
        headroom,
        steps(_HOURS, day["price"], "Price", GREY, axis="y2", dash="dot"),
    ]
    note = "The limit is what the operator's level leaves above the base load."
    yield plot(
        "The reference day", "Hour", "Charging, kW", traces, note, yaxis2=second_axis(per_mwh)
    )
    yield shown(study["limits"])
    for sweep in SWEEPS:
        profiles = study["load_profiles"].where(sweep=sweep.parameter)
        loads = [
            steps(_HOURS, profiles.where(point=point)["load_kw"], f"{point:g}", colour)
            for point, colour in zip(sweep.points, shades(len(sweep.points)), strict=True)
        ]
        yield plot(f"Load {_by(sweep)}", "Hour", "Charging, kW", [*loads, headroom], profiles.note)
        table = study[sweep.name]
        yield _costs(study, sweep, per_mwh)
        # With the paper's figures, one product and the total are wider than the page.
        if product := [key for key in sweep.columns if key.startswith(("green_", "blue_"))]:
            rest = [key for key in table.header if not key.startswith(tuple(product))]
            yield shown(table.only(sweep.parameter, *product), f"{table.title}. That product")
            yield shown(table.only(*rest), f"{table.title}. All products")
        else:
            yield shown(table)
    yield shown(study["regressions"])


def _by(sweep: Sweep) -> str:
    return f"by {sweep.label[0].lower()}{sweep.label[1:]}"


def _costs(study: Study, sweep: Sweep, per_mwh: str) -> Plot:
    boxes, table = study["boxes"].where(sweep=sweep.parameter), study[sweep.name]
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
    return plot(f"Unit cost {_by(sweep)}", sweep.label, per_mwh, traces, table.note)
