"""Yoon's figures 3 to 8."""

from collections.abc import Iterator

from wattherd.reports.page import AMBER, BLUE, GREY, PALETTE, PURPLE, TEAL, Block
from wattherd.reports.plots import dots, line, plot, shades
from wattherd.reports.studies.tables import shown
from wattherd.studies.result import Study, StudyTable

_HOUR = "Hour (24 is midnight)"


def blocks(study: Study) -> Iterator[Block]:
    every, prices, sweep = study["hours"], study["prices"], study["table_5"]
    base, per_mwh = every.where(base_case=1), f"{study.currency}/MWh"
    hours = base["hour"]
    battery = [
        line(hours, base["joint_kwh"], "Joint", TEAL),
        dots(hours, base["sampled_joint_kwh"], "Joint, sampled", TEAL),
        line(hours, base["product_kwh"], "Product", AMBER),
        dots(hours, base["sampled_product_kwh"], "Product, sampled", AMBER, "x"),
        line(hours, base["charge_kwh"], "Joint, charging", BLUE, dash="dash"),
        line(hours, base["discharge_kwh"], "Joint, discharging", PURPLE, dash="dash"),
    ]
    title = f"The equivalent battery at σ = {base['stay_deviation_h'][0]:.2g} h"
    yield plot(title, _HOUR, "kWh", battery, "Lines are integrated, and marks sampled.")
    deviations = every.distinct("stay_deviation_h")
    for title, figure, unit in (
        ("Cars connected", "connected", "Cars"),
        ("The battery as stays vary more", "joint_kwh", "kWh"),
    ):
        lines = [
            line(hours, every.where(stay_deviation_h=h)[figure], f"σ = {h:.2g} h", colour)
            for h, colour in zip(deviations, shades(len(deviations)), strict=True)
        ]
        yield plot(title, _HOUR, unit, lines)
    yield shown(study["battery"])
    yield from _in_two(sweep, "stay_deviation_h")

    curves = sweep.distinct("curve")
    pairs = [
        dots(rows["value_kwh"], rows["saving_percent"], name, colour)
        for name, colour in zip(curves, PALETTE, strict=False)
        for rows in [sweep.where(curve=name)]
    ]
    if "value_kwh_paper" in sweep.header:
        pairs.append(
            dots(sweep["value_kwh_paper"], sweep["saving_percent_paper"], "The paper", GREY, "x")
        )
    note = "One mark for each deviation of the stays."
    yield plot("Saving against value", "VoDEB, kWh", "Saving, %", pairs, note, hovermode="closest")
    cases = list(zip(prices.distinct("case"), PALETTE, strict=False))
    for name in curves:
        for title, figure, unit, note in (
            ("Price cases", "price", per_mwh, ""),
            ("Each hour's weight in VoDEB", "weight", "Weight", "Cases 1 to 3 coincide."),
        ):
            lines = [
                line(hours, prices.where(curve=name, case=case)[figure], case, colour)
                for case, colour in cases
            ]
            yield plot(f"{title}: {name}", _HOUR, unit, lines, note, height=300)
    yield from _in_two(study["table_6"], "case")
    yield shown(study["table_7"])


def _in_two(table: StudyTable, key: str) -> Iterator[Block]:
    """Side by side, the value and the savings are wider than the page."""
    savings = ("direct_cost", "optimal_cost", "saving_percent", "binary_saving_percent")
    yield shown(table.only("curve", key, "value_kwh", "joint_value_kwh"), f"{table.title}. Value")
    yield shown(table.only("curve", key, *savings, "shortfall_kwh"), f"{table.title}. Savings")
