"""The report of `wattherd plan`."""

from pathlib import Path

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from wattherd.app.plan.hindsight import FleetPlan
from wattherd.domain.time import to_datetime
from wattherd.reports import page
from wattherd.reports.page import AMBER, BLUE, GREY, PURPLE, RED, TEAL
from wattherd.reports.plan_tables import PlanFindings
from wattherd.reports.plots import plot_label, steps, wall_clock

_TIMELINE_CARS = 150
_TIMELINE_SLOTS = 2000
_SHORTFALLS_SHOWN = 50


def write_plan_report(path: Path, findings: PlanFindings) -> None:
    fleet, settings, currency = findings.fleet, findings.settings, findings.currency
    zone, count = settings.timezone, findings.session_count
    headlines = [
        ("Cost", f"{fleet.summed('cost'):z,.2f} {currency}"),
        ("On arrival", f"{fleet.summed('cost', direct=True):z,.2f} {currency}"),
        ("Delivered", f"{fleet.summed('delivered_kwh'):,.0f} kWh"),
        ("Shortfall", f"{fleet.summed('shortfall_kwh'):,.1f} kWh"),
        ("Peak", f"{fleet.peak_kw():,.1f} kW"),
    ]
    load_note = "Loads are means over each slot, and include base load and solar."
    blocks: list[page.Block] = [
        page.Headlines(headlines),
        page.Plot("Load and price", _load(fleet, zone, currency), load_note),
        _timeline(fleet, zone, count),
        *findings.tables(_SHORTFALLS_SHOWN),
    ]
    if fleet.notes:
        blocks.append(page.Text("Notes", fleet.notes))
    first, last = (to_datetime(t, zone) for t in (fleet.slots.start, fleet.slots.end))
    subtitle = (
        f"{count:,} sessions from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} ({zone}). "
        f"Objective: {settings.planning.objective}. Engine: {fleet.engine}."
    )
    page.write_report(path, "Charging plan", subtitle, blocks)


def _load(fleet: FleetPlan, zone: str, currency: str) -> go.Figure:
    figure = make_subplots(2, shared_xaxes=True, row_heights=[0.72, 0.28], vertical_spacing=0.05)
    times, other_kw = wall_clock(fleet.slots.edges, zone), fleet.other_kw
    loads = [steps(times, other_kw, "Other load", GREY, fill="tozeroy")] if other_kw.any() else []
    loads.append(steps(times, other_kw + fleet.charging_kw(), "Plan", TEAL, fill="tonexty"))
    direct_kw = other_kw + fleet.charging_kw(direct=True)
    loads.append(steps(times, direct_kw, "On arrival", AMBER, dash="dot"))
    problem = fleet.areas[0].plan.problem
    if len(fleet.areas) == 1:
        limit_kw = other_kw + np.maximum(problem.by_node(problem.grid.room_kw)[0], 0.0)
        if np.isfinite(limit_kw).any():
            loads.append(steps(times, limit_kw, "Hard limit", RED, dash="dash"))
        for baseline in problem.baselines:
            kw = problem.by_slot(baseline.kw)
            if baseline.node == 0 and baseline.name == "penalty":
                loads.append(steps(times, kw, "Soft limit", RED, dash="dashdot"))
            elif baseline.name == "imbalance":
                loads.append(steps(times, other_kw + kw, "Position", PURPLE, dash="dash"))
    figure.add_traces(loads, 1, 1)
    figure.add_trace(steps(times, problem.by_slot(problem.price_per_mwh), "Price", BLUE), 2, 1)
    figure.update_yaxes(title="kW", row=1)
    figure.update_yaxes(title=f"{plot_label(currency)}/MWh", row=2)
    return figure.update_layout(height=500, legend_traceorder="normal")


def _timeline(fleet: FleetPlan, zone: str, count: int) -> page.Plot:
    """One row a car: grey while it is plugged in, coloured while power flows."""
    slots = fleet.slots
    arrivals = [
        (area.sessions.arrival[row], number, row)
        for number, area in enumerate(fleet.areas)
        for row in np.argsort(area.sessions.arrival, kind="stable")[:_TIMELINE_CARS].tolist()
    ]
    shown = [car for car in sorted(arrivals) if slots.index(car[0]) < _TIMELINE_SLOTS]
    shown = shown[:_TIMELINE_CARS]
    entries = {number: fleet.areas[number].plan.entries() for number in {car[1] for car in shown}}
    kw, names = np.full((len(shown), min(slots.count, _TIMELINE_SLOTS)), np.nan), []
    for line, (arrival, number, row) in enumerate(shown):
        sessions, (car, slot, power) = fleet.areas[number].sessions, entries[number]
        kw[line, slots.index(arrival) : slots.index(sessions.departure[row] - 1e-3) + 1] = 0.0
        own = slice(*np.searchsorted(car, [row, row + 1]))
        inside = slot[own] < kw.shape[1]
        kw[line, slot[own][inside]] = power[own][inside]
        names.append(plot_label(str(sessions.id[row])[:40]))
    kw = kw[:, : np.flatnonzero(~np.isnan(kw).all(axis=0))[-1] + 1]

    most_kw = max(float(np.nanmax(np.abs(kw))), 1e-6)
    discharges = bool(np.nanmin(kw) < 0)
    heatmap = go.Heatmap(
        x=wall_clock(slots.edges[: kw.shape[1] + 1], zone),
        z=kw.round(2),
        ygap=1,
        zmin=-most_kw if discharges else 0,
        zmax=most_kw,
        colorscale=[PURPLE, "#e3e8ed", TEAL] if discharges else ["#e3e8ed", TEAL],
        colorbar={"title": "kW", "thickness": 12, "len": 200, "lenmode": "pixels"},
        hoverongaps=False,
        hovertemplate="%{y}, %{x}: %{z} kW<extra></extra>",
    )
    figure = go.Figure(heatmap)
    ticks = {"tickvals": list(range(len(names))), "ticktext": names, "tickfont_size": 9}
    figure.update_yaxes(autorange="reversed", showgrid=False, zeroline=False, **ticks)
    figure.update_layout(height=max(240, 90 + 11 * len(names)), hovermode="closest")
    note = "Grey: plugged in." + (
        f" The first {len(names)} of {count:,} sessions." * (count > len(names))
    )
    return page.Plot("Each car", figure, note)
