"""The backtest's report."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import plotly.graph_objects as go

from wattherd.domain.time import DAY, local_hours
from wattherd.files.names import listed
from wattherd.reports import page
from wattherd.reports.backtest_tables import BacktestFindings
from wattherd.reports.plots import mean_by, plot, second_axis, steps, wall_clock
from wattherd.reports.tables import ReportTable, figure
from wattherd.simulation.backtest.costs import StrategyCosts
from wattherd.simulation.backtest.run import Backtest, GroupLine
from wattherd.simulation.backtest.sweeps import LimitSweep

_COLOURS = {
    "direct": page.AMBER,
    "balanced": page.RED,
    "timer": page.GREY,
    "wattherd": page.TEAL,
    "oracle": page.BLUE,
}
_MOST_GROUPS = 15
_FROM_ZERO = {"rangemode": "tozero"}
_PERCENT = {"ticksuffix": "%", **_FROM_ZERO}


def write_backtest_report(path: Path, findings: BacktestFindings, files: Sequence[str]) -> None:
    result, currency = findings.result, findings.currency
    ours, direct = result.accounts["wattherd"], result.accounts["direct"]
    headlines = [
        ("Saving per kWh, over direct", figure(result.saving(ours), ".1%")),
        ("Captured of the oracle's saving", figure(result.captured(ours), ".1%")),
        ("Energy undelivered", figure(ours.shortfall_share, ".2%")),
        (f"Peak load (direct: {direct.peak_kw:,.0f} kW)", f"{ours.peak_kw:,.0f} kW"),
    ]
    saved = findings.figures(ours)["saving_per_charger_year"]
    if saved is not None:
        headlines.insert(1, ("Saving per charger and year", f"{saved:,.0f} {currency}"))
    if findings.limits is not None:
        headlines.append(("Smallest connection", f"{findings.limits.smallest_kw:,g} kW"))
    strategies, *more = findings.tables()
    blocks: list[page.Block] = [page.Headlines(headlines), strategies]
    if findings.warnings:
        blocks.insert(1, page.Text("Warning", _sentences(findings.warnings)))
    if result.case.needs != "declared":
        blocks.append(_trade_off(findings))
    if findings.limits is not None:
        blocks.append(_limits(findings.limits, currency))
    blocks += [_mean_day(result, currency), _busiest_week(result)]
    if len(months := result.by("month")) > len(result.accounts):
        blocks.append(_months(months, currency))
    if len(sites := result.by("site")) > len(result.accounts):
        blocks.append(_groups("Site", sites, currency, "requested_kwh", "The largest first."))
    if len(drivers := result.by("driver")) > len(result.accounts) and ours.shortfall_kwh.any():
        note = "The largest shortfall first."
        blocks.append(_groups("Driver", drivers, currency, "shortfall_kwh", note))
    blocks += more
    notes = (f"the files are {listed(files)}", *findings.notes)
    blocks.append(page.Text("Data and assumptions", _sentences(notes)))
    subtitle = f"{findings.subtitle}. Times in {result.case.settings.timezone}."
    page.write_report(path, f"Backtest of {findings.title}", subtitle, blocks)


def _sentences(notes: Sequence[str]) -> list[str]:
    return [f"{note[0].upper()}{note[1:]}." for note in notes]


def _trade_off(findings: BacktestFindings) -> page.Plot:
    result = findings.result

    def points(name: str, accounts: list[StrategyCosts], **more: object) -> go.Scatter:
        return go.Scatter(
            x=[round(100 * each.shortfall_share, 2) for each in accounts],
            y=[round(100 * (result.saving(each) or 0.0), 2) for each in accounts],
            **{"name": name, "mode": "markers", "cliponaxis": False, **more},
        )

    traces, note = [], "--sweep-risk traces the whole curve."
    if risks := findings.risks:
        labels = {"text": [f"{risk:g}" for risk in risks], "textposition": "bottom right"}
        curve = {"mode": "lines+markers+text", "line": {"color": page.TEAL}, **labels}
        traces.append(points("wattherd, by risk", list(risks.values()), **curve))
        note = "Each point is the whole period at one setting of shortfall_risk."
    for name, account in result.accounts.items():
        traces.append(points(name, [account], marker={"color": _COLOURS[name], "size": 13}))
    axes = "Energy undelivered", "Saving per delivered kWh"
    layout: dict[str, Any] = {"xaxis": _PERCENT, "yaxis": _PERCENT, "hovermode": "closest"}
    return plot("Saving against shortfall", *axes, traces, note, **layout)


def _limits(sweep: LimitSweep, currency: str) -> page.Plot:
    limits_kw, accounts = list(sweep.tried), sweep.tried.values()
    short = [round(100 * each.shortfall_share, 3) for each in accounts]
    costs = [each.cost_per_mwh for each in accounts]
    traces = [
        go.Scatter(x=limits_kw, y=short, name="Shortfall", line_color=page.RED),
        go.Scatter(x=limits_kw, y=costs, name="Cost", line_color=page.TEAL, yaxis="y2"),
    ]
    layout = {"yaxis": _PERCENT, "yaxis2": second_axis(f"{currency}/MWh")}
    title, note = "The size of the connection", "Dashed: the smallest adequate one."
    limits = plot(title, "Limit, kW", "Energy undelivered", traces, note, **layout)
    limits.figure.add_vline(sweep.smallest_kw, line={"dash": "dash", "color": page.GREY})
    return limits


def _mean_day(result: Backtest, currency: str) -> page.Plot:
    case, slots = result.case, result.case.slots
    part = (local_hours(slots.starts, case.settings.timezone) / slots.hours + 1e-6).astype(np.int64)
    count, days = DAY // slots.step_s, (case.last_day - case.first_day).days + 1
    hours, traces = np.arange(count + 1) * slots.hours, []
    for name, account in result.accounts.items():
        kw = np.bincount(part, account.kw, count) / days
        # The oracle's line may lie on ours, and balanced's on direct's.
        dash = "dash" if name in ("oracle", "balanced") else "solid"
        traces.append(steps(hours, kw, name, _COLOURS[name], dash=dash))
    price = mean_by(part, case.terms.by_slot(case.terms.price_per_mwh), count)
    traces.append(steps(hours, price, "price", page.PURPLE, dash="dot", axis="y2"))
    note = (
        "The chargers' load per day of arrivals, and the price that they pay. Charging after the "
        "last day counts too, so over a few days a curve can pass the limit."
    )
    layout = {"xaxis_dtick": 3, "yaxis": _FROM_ZERO, "yaxis2": second_axis(f"{currency}/MWh")}
    return plot("The mean day", "Hour of the day", "kW", traces, note, **layout)


def _busiest_week(result: Backtest) -> page.Plot:
    case, ours = result.case, result.accounts["wattherd"]
    # The slots run on until the last car has left, which may be days after it was full.
    busy = result.accounts["direct"].kw + ours.kw > 0
    count = len(busy) - int(busy[::-1].argmax())
    width = min(7 * DAY // case.slots.step_s, count)
    summed = np.r_[0.0, np.cumsum(result.accounts["direct"].kw[:count])]
    first = int((summed[width:] - summed[:-width]).argmax())
    week = slice(first, first + width)
    times = wall_clock(case.slots.edges[first : first + width + 1], case.settings.timezone)
    other_kw = case.terms.other_kw[0, week]
    traces = [steps(times, other_kw, "other load", page.PALE)] if other_kw.any() else []
    for name in ("direct", "wattherd"):
        traces.append(steps(times, other_kw + result.accounts[name].kw[week], name, _COLOURS[name]))
    if ours.position_kw is not None:
        bought_kw = other_kw + ours.position_kw[week]
        traces.append(steps(times, bought_kw, "bought", page.BLUE, dash="dot"))
    if (limit_kw := case.area.root.limit_kw) is not None:
        traces.append(steps(times, np.full(width, limit_kw), "limit", page.RED, dash="dash"))
    title = "Load" if width == count else "The busiest week"
    return plot(title, "", "kW", traces, yaxis=_FROM_ZERO)


def _months(lines: list[GroupLine], currency: str) -> page.Plot:
    note = "Per delivered MWh, by the month of arrival."
    months = plot("Cost by month", "", f"{currency}/MWh", [], note, xaxis_type="category")
    for name, colour in _COLOURS.items():
        own = [line for line in lines if line.strategy == name]
        months.figure.add_bar(
            x=[line.name for line in own],
            y=[line.cost_per_mwh for line in own],
            customdata=[line.shortfall_kwh for line in own],
            hovertemplate="%{y:.2f}, with %{customdata:,.1f} kWh short",
            name=name,
            marker_color=colour,
        )
    return months


def _groups(kind: str, lines: list[GroupLine], currency: str, order: str, note: str) -> ReportTable:
    direct = {line.name: line for line in lines if line.strategy == "direct"}
    ours = sorted(
        (line for line in lines if line.strategy == "wattherd"), key=lambda x: -getattr(x, order)
    )
    rows = [
        [
            line.name or "(none)",
            f"{line.sessions:,}",
            f"{line.delivered_kwh:,.0f}",
            f"{line.shortfall_kwh:,.1f}",
            figure(direct[line.name].cost_per_mwh, ",.2f"),
            figure(line.cost_per_mwh, ",.2f"),
        ]
        for line in ours[:_MOST_GROUPS]
    ]
    if len(ours) > _MOST_GROUPS:
        note += f" --out writes all {len(ours):,}."
    costs = (f"{name}, {currency}/MWh" for name in ("direct", "wattherd"))
    header = [kind, "Sessions", "Delivered, kWh", "Shortfall, kWh", *costs]
    return ReportTable(f"By {kind.lower()}", header, rows, note)
