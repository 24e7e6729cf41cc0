"""A plan as JSON, as CSV, and as tables for the terminal and the report alike."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from wattherd.app.plan.hindsight import FleetPlan
from wattherd.domain.plans import REASONS
from wattherd.domain.settings import Settings
from wattherd.files.write import iso_times
from wattherd.reports.tables import ReportTable

_HEADINGS = {
    "penalty": "above a soft limit",
    "export": "lower price for export",
    "peak": "peak charge",
    "wear": "battery wear",
}


@dataclass(frozen=True, eq=False)
class PlanFindings:
    fleet: FleetPlan
    settings: Settings
    currency: str

    @property
    def session_count(self) -> int:
        return sum(len(area.sessions) for area in self.fleet.areas)

    def summary(self) -> dict[str, Any]:
        fleet = self.fleet
        return {
            "sessions": self.session_count,
            "objective": self.settings.planning.objective,
            "cost": fleet.summed("cost"),
            "costs": fleet.costs,
            "direct_cost": fleet.summed("cost", direct=True),
            "currency": self.currency,
            "requested_kwh": fleet.requested_kwh,
            "delivered_kwh": fleet.summed("delivered_kwh"),
            "discharged_kwh": fleet.summed("discharged_kwh"),
            "shortfall_kwh": fleet.summed("shortfall_kwh"),
            "peak_kw": fleet.peak_kw(),
            "direct_peak_kw": fleet.peak_kw(direct=True),
            "products": {
                name: {**asdict(totals), "cost_per_mwh": totals.cost_per_mwh}
                for name, totals in fleet.by_product().items()
            },
            "shortfalls": [
                {"session": session, "kwh": kwh, "reason": reason}
                for session, kwh, reason in fleet.shortfalls()
            ],
            "notes": list(fleet.notes),
            "engine": fleet.engine,
            "method": fleet.method,
            "solve_seconds": fleet.summed("solve_seconds"),
        }

    def csv_rows(self) -> Iterator[tuple[object, ...]]:
        times = np.array(iso_times(self.fleet.slots.edges), object)
        for area in self.fleet.areas:
            car, slot, kw = area.plan.entries()
            columns = area.sessions.id[car], times[slot], times[slot + 1], kw.round(9).tolist()
            yield from zip(*columns, strict=True)

    def tables(self, most_shortfalls: int) -> list[ReportTable]:
        short = self.fleet.shortfalls()
        rows = [(id, REASONS[why], f"{kwh:,.2f}") for id, kwh, why in short[:most_shortfalls]]
        note = f"The largest {len(rows)} of {len(short):,}." if len(short) > len(rows) else ""
        shortfalls = ReportTable("Shortfalls", ("Session", "Why it is short", "kWh"), rows, note, 2)
        return [table for table in (self._comparison(), self._products(), shortfalls) if table.rows]

    def _comparison(self) -> ReportTable:
        fleet = self.fleet
        parts = list(fleet.costs) if len(fleet.costs) > 1 else []
        energies = {"Delivered, kWh": "delivered_kwh", "Shortfall, kWh": "shortfall_kwh"}
        if fleet.summed("discharged_kwh"):
            energies["Discharged, kWh"] = "discharged_kwh"

        def column(direct: bool) -> list[str]:
            plans = [area.direct if direct else area.plan for area in fleet.areas]
            cost, kwh = (fleet.summed(name, direct=direct) for name in ("cost", "delivered_kwh"))
            return [
                f"{cost:z,.2f}",
                *(f"{sum(plan.costs.get(part, 0.0) for plan in plans):z,.2f}" for part in parts),
                f"{1000 * cost / kwh:z,.2f}" if kwh > 0 else "",
                *(f"{fleet.summed(name, direct=direct):z,.1f}" for name in energies.values()),
                f"{fleet.peak_kw(direct=direct):z,.1f}",
            ]

        of_which = (f"of which {_HEADINGS.get(part, part)}" for part in parts)
        cost = f"Cost, {self.currency}"
        labels = [cost, *of_which, f"{cost}/MWh", *energies, "Peak, kW"]
        header = ("", "Plan", "On arrival, no limit")
        rows = list(zip(labels, column(False), column(True), strict=True))
        return ReportTable("Against charging on arrival", header, rows)

    def _products(self) -> ReportTable:
        money = f"Energy, {self.currency}", f"{self.currency}/MWh"
        rows = [
            (
                name,
                f"{totals.sessions:,}",
                f"{totals.delivered_kwh:,.1f}",
                f"{totals.shortfall_kwh:,.1f}",
                f"{totals.energy_cost:,.2f}",
                "" if totals.cost_per_mwh is None else f"{totals.cost_per_mwh:,.2f}",
            )
            for name, totals in self.fleet.by_product().items()
        ]
        return ReportTable("By product", ("Product", "Sessions", "kWh", "Short, kWh", *money), rows)
