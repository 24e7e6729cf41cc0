"""What `wattherd shadow` found, as JSON, a table and a sentence."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

from wattherd.app.needs.expected import Needs
from wattherd.reports.tables import ReportTable, figure
from wattherd.simulation.backtest.costs import StrategyCosts, per_mwh
from wattherd.simulation.shadow import Shadowed

_SHORT_KWH = 0.1


@dataclass(frozen=True, eq=False)
class ShadowFindings:
    areas: Sequence[Shadowed]
    first: date
    last: date
    needs: Needs
    currency: str

    @property
    def notes(self) -> list[str]:
        return [f"{area.area}: {note}" for area in self.areas for note in area.notes]

    def summary(self) -> dict[str, Any]:
        return {
            "from": str(self.first),
            "to": str(self.last),
            "needs": self.needs,
            "sessions": sum(len(area.metered.cost) for area in self.areas),
            "currency": self.currency,
            "metered": _summed([area.metered for area in self.areas]),
            "wattherd": _summed([area.steered for area in self.areas]),
            "saving": sum(area.saving for area in self.areas),
            "notes": list(dict.fromkeys(note for area in self.areas for note in area.notes)),
        }

    def table(self) -> ReportTable:
        summary = self.summary()
        sides = [
            side | {"cost_per_mwh": per_mwh(side["cost"], side["delivered_kwh"])}
            for side in (summary["metered"], summary["wattherd"])
        ]
        lines = (
            (f"Cost, {self.currency}", "cost", ",.2f"),
            ("  of which peak charge, for these days", "peak_charge", ",.2f"),
            (f"Cost, {self.currency}/MWh", "cost_per_mwh", ",.2f"),
            ("Delivered, kWh", "delivered_kwh", ",.1f"),
            ("Shortfall, kWh", "shortfall_kwh", ",.1f"),
            ("Sessions short", "short_sessions", ","),
            ("Peak load, kW", "peak_kw", ",.1f"),
            ("Over a limit, kWh", "limit_exceeded_kwh", ",.1f"),
        )
        rows = [[name, *(figure(side[key], form) for side in sides)] for name, key, form in lines]
        return ReportTable("The same sessions, twice", ("", "As metered", "With Wattherd"), rows)

    def conclusion(self) -> str:
        summary = self.summary()
        saving, short_kwh = summary["saving"], summary["wattherd"]["shortfall_kwh"]
        outcome = "saved" if saving >= 0 else "cost an extra"
        sessions = f"{summary['sessions']:,} session{'s' * (summary['sessions'] > 1)}"
        text = (
            f"On {sessions}, steering would have {outcome} {abs(saving):,.2f} {self.currency}, "
            f"with {self.needs} needs."
        )
        if short_kwh > 0.05:
            text += f" The {short_kwh:,.1f} kWh that it left undelivered count as no saving."
        return text


def _summed(accounts: Sequence[StrategyCosts]) -> dict[str, float]:
    sums = ("cost", "delivered_kwh", "shortfall_kwh")
    return {
        **{name: sum(float(getattr(a, name).sum()) for a in accounts) for name in sums},
        "peak_charge": sum(a.costs.get("peak", 0.0) for a in accounts),
        "short_sessions": sum(int((a.shortfall_kwh > _SHORT_KWH).sum()) for a in accounts),
        "peak_kw": max(a.peak_kw for a in accounts),
        "limit_exceeded_kwh": sum(a.limit_exceeded_kwh for a in accounts),
    }
