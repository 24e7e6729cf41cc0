"""A plan's tables, as the terminal and the report both show them."""

from wattherd.app.plan.hindsight import FleetPlan

Rows = tuple[tuple[str, ...], list[tuple[str, ...]]]
"""A header, and the rows under it."""

_HEADINGS = {
    "energy": "energy",
    "imbalance": "imbalance",
    "penalty": "above a soft limit",
    "export": "lower price for export",
    "peak": "peak charge",
    "wear": "battery wear",
}


def comparison(fleet: FleetPlan, currency: str) -> Rows:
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

    parts = list(fleet.costs) if len(fleet.costs) > 1 else []
    energies = {"Delivered, kWh": "delivered_kwh", "Shortfall, kWh": "shortfall_kwh"}
    if fleet.summed("discharged_kwh"):
        energies["Discharged, kWh"] = "discharged_kwh"
    labels = [
        f"Cost, {currency}",
        *(f"of which {_HEADINGS.get(part, part)}" for part in parts),
        f"Cost, {currency}/MWh",
        *energies,
        "Peak, kW",
    ]
    rows: list[tuple[str, ...]] = list(zip(labels, column(False), column(True), strict=True))
    return ("", "Plan", "On arrival, no limit"), rows


def products(fleet: FleetPlan, currency: str) -> Rows:
    header = ("Product", "Sessions", "kWh", "Short, kWh", f"Energy, {currency}", f"{currency}/MWh")
    return header, [
        (
            name,
            f"{totals.sessions:,}",
            f"{totals.delivered_kwh:,.1f}",
            f"{totals.shortfall_kwh:,.1f}",
            f"{totals.energy_cost:,.2f}",
            "" if totals.cost_per_mwh is None else f"{totals.cost_per_mwh:,.2f}",
        )
        for name, totals in fleet.by_product().items()
    ]
