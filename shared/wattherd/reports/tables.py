"""Tables that the terminal and the reports share. Nothing here imports Plotly."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from wattherd.forecasting.scores import Score

_FORECASTS = {
    "price": ("Price, {currency}/MWh", "24 hours before"),
    "fleet": ("Day's energy, kWh", "a week before"),
    "departure": ("Departure, hours", "driver's last stay"),
    "energy": ("Session's energy, kWh", "driver's last session"),
}


@dataclass(frozen=True)
class ReportTable:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    text_columns: int = 1
    """How many columns on the left hold words. The others hold figures."""


def figure(value: float | None, form: str) -> str:
    """A dash for none, and never a negative zero."""
    if value is None:
        return "–"
    text = format(value, form)
    return text if text.strip("-0.%") else text.removeprefix("-")


def score_table(scores: Mapping[str, "Score"], currency: str) -> ReportTable:
    forms = {"count": ",", "mae": ",.2f", "naive_mae": ",.2f", "coverage_80": ".1%"}
    rows = []
    for kind, score in scores.items():
        name, naive = _FORECASTS[kind]
        figures = (figure(score.summary()[key], form) for key, form in forms.items())
        rows.append([name.format(currency=currency), *figures, naive])
    return ReportTable(
        "Forecasts, out of sample",
        ["", "Outcomes", "Error", "Naive error", "In 80% interval", "Naive forecast"],
        rows,
        "Errors are mean absolute errors, of the median. Prices count by the quarter-hour.",
    )
