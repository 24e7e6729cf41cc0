"""Yoon's figures 3 to 8."""

from collections.abc import Iterator

from wattherd.reports.page import AMBER, BLUE, GREY, PALETTE, PURPLE, TEAL, Block
from wattherd.reports.studies.page import dots, line, plot, second_axis, shades, shown
from wattherd.studies.result import Study

_HOUR = "Hour, from the first midnight"


def blocks(study: Study) -> Iterator[Block]:
    every, prices, sweep = study["hours"], study["prices"], study["table_5"]
    base, per_mwh = every.where(base_case=1), f"{study.currency}/MWh"
    hours = base["hour"]
    battery = [
        line(hours, base["joint_kwh"], "Joint", TEAL),
        dots(hours, base["sampled_joint_kwh"], "sampled", TEAL),
        line(hours, base["product_kwh"], "Product", AMBER),
        dots(hours, base["sampled_product_kwh"], "sampled", AMBER, "x"),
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
    yield from (shown(study[name]) for name in ("battery", "table_5"))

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
    for name in curves:
        lines = []
        for case, colour in zip(prices.distinct("case"), PALETTE, strict=False):
            rows = prices.where(curve=name, case=case)
            weight = line(hours, rows["weight"], case, colour, axis="y2", dash="dot", width=1)
            lines += [line(hours, rows["price"], case, colour), weight.update(showlegend=False)]
        note = "Dotted: each hour's weight in VoDEB, which is the same in cases 1 to 3."
        yield plot(
            f"Price cases on {name}", _HOUR, per_mwh, lines, note, yaxis2=second_axis("Weight")
        )
    yield from (shown(study[name]) for name in ("table_6", "table_7"))
