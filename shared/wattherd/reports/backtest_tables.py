"""A backtest's findings as JSON and as tables, for the terminal and the report alike."""

from dataclasses import astuple, dataclass, fields
from typing import Any

from wattherd.files.write import CsvTable
from wattherd.reports.tables import ReportTable, figure, score_table
from wattherd.simulation.backtest.costs import StrategyCosts
from wattherd.simulation.backtest.run import Backtest, GroupLine
from wattherd.simulation.backtest.sweeps import LimitSweep

_NOTICEABLE_RISE = 1.02


@dataclass(frozen=True, eq=False)
class BacktestFindings:
    result: Backtest
    notes: tuple[str, ...] = ()
    left_out: int = 0
    limits: LimitSweep | None = None
    risks: dict[float, StrategyCosts] | None = None

    @property
    def currency(self) -> str:
        return self.result.case.portfolio.currency

    @property
    def title(self) -> str:
        case = self.result.case
        days = " to ".join(map(str, dict.fromkeys((case.first_day, case.last_day))))
        return f"{len(case.cars):,} session{'s' * (len(case.cars) > 1)}, {days}"

    @property
    def subtitle(self) -> str:
        case = self.result.case
        tariff, limit_kw = case.portfolio.tariff_on(case.first_day).kind, case.area.root.limit_kw
        parts = [
            f"{case.needs.capitalize()} needs",
            "bought day-ahead"
            if case.bids
            else f"{tariff} {'prices' if tariff == 'spot' else 'tariff'}",
            "no overall limit" if limit_kw is None else f"limit {limit_kw:,g} kW",
        ]
        return ", ".join(parts)

    @property
    def warnings(self) -> list[str]:
        ours_kw, today_kw = (self.result.accounts[n].peak_kw for n in ("wattherd", "balanced"))
        warning = (
            f"the peak rises from {today_kw:,.0f} kW, charging on arrival, to {ours_kw:,.0f} kW"
        )
        if not (self.result.case.fuses or self.result.case.terms.peak_charges):
            warning += (
                "; give the connection's size with --limit-kw, or its price with --peak-charge"
            )
        return [warning] if ours_kw > today_kw * _NOTICEABLE_RISE else []

    def summary(self) -> dict[str, Any]:
        result, case = self.result, self.result.case
        summary: dict[str, Any] = {
            "from": str(case.first_day),
            "to": str(case.last_day),
            "needs": case.needs,
            "market": case.portfolio.market,
            "limit_kw": case.area.root.limit_kw,
            "currency": self.currency,
            "sessions": len(case.cars),
            "sessions_left_out": self.left_out,
            "requested_kwh": float(case.cars.energy_kwh.sum()),
            "strategies": {name: self.figures(each) for name, each in result.accounts.items()},
            "forecasts": {kind: score.summary() for kind, score in result.scores.items()},
            "chargers": result.chargers,
            "notes": [*self.notes, *self.warnings],
        }
        if self.limits is not None:
            summary["limit_sweep"] = {
                "smallest_limit_kw": self.limits.smallest_kw,
                "oracle_limit_kw": self.limits.oracle_kw,
                "tolerance": self.limits.tolerance,
                "tried": [
                    {"limit_kw": kw, **self.figures(each)} for kw, each in self.limits.tried.items()
                ],
            }
        if self.risks is not None:
            summary["risk_sweep"] = [
                {"risk": risk, **self.figures(each)} for risk, each in self.risks.items()
            ]
        return summary

    def figures(self, account: StrategyCosts) -> dict[str, Any]:
        position_kw, hours = account.position_kw, self.result.case.slots.hours
        result, delivered_kwh = self.result, float(account.delivered_kwh.sum())
        saved_per_mwh = account.saving_per_mwh(result.accounts["direct"])
        saved = None if saved_per_mwh is None else saved_per_mwh * delivered_kwh / 1000
        return {
            "cost": float(account.cost.sum()),
            "cost_per_charger_year": result.per_charger_year(float(account.cost.sum())),
            "saving_per_charger_year": result.per_charger_year(saved),
            "costs": account.costs,
            "cost_per_mwh": account.cost_per_mwh,
            "delivered_kwh": delivered_kwh,
            "discharged_kwh": account.discharged_kwh,
            "shortfall_kwh": float(account.shortfall_kwh.sum()),
            "shortfall_share": account.shortfall_share,
            "under_half_share": account.under_half_share,
            "saving": self.result.saving(account),
            "captured": self.result.captured(account),
            "peak_kw": account.peak_kw,
            "limit_exceeded_kwh": account.limit_exceeded_kwh,
            "bid_kwh": 0.0 if position_kw is None else float(position_kw.sum() * hours),
            "imbalance_kwh": account.imbalance_kwh,
            "imbalance_share": account.imbalance_kwh / delivered_kwh if delivered_kwh else None,
        }

    def csv_by(self, grouping: str) -> CsvTable:
        _, *figures = (column.name for column in fields(GroupLine))
        rows = ((*astuple(line), self.currency) for line in self.result.by(grouping))
        return (grouping, *figures, "currency"), rows

    def tables(self) -> list[ReportTable]:
        tables = [self._strategies()]
        if (limits := self.limits) is not None:
            finding = (
                f"The smallest adequate connection is {limits.smallest_kw:,g} kW "
                f"({limits.oracle_kw:,g} kW with perfect foresight): it adds at most "
                f"{100 * limits.tolerance:g}% of the energy to the shortfall."
            )
            title = "Wattherd under other limits"
            tables.append(self._sweep(title, "Limit, kW", limits.tried, finding))
        if self.risks is not None:
            tables.append(self._sweep("Wattherd at other risks", "Risk", self.risks))
        if self.result.scores:
            tables.append(score_table(self.result.scores, self.currency))
        return tables

    def _strategies(self) -> ReportTable:
        every = [self.figures(account) for account in self.result.accounts.values()]
        for figures in every:
            figures |= {f"of {name}": cost for name, cost in figures["costs"].items()}
        headings = dict.fromkeys(name for figures in every for name in figures["costs"])
        lines = [
            (f"Cost, {self.currency}", "cost", ",.2f"),
            *((f"  of which {name}", f"of {name}", ",.2f") for name in list(headings)[1:]),
            (f"Cost, {self.currency}/MWh", "cost_per_mwh", ",.2f"),
            ("Saving per kWh", "saving", ".1%"),
            ("Captured", "captured", ".1%"),
            ("Delivered, kWh", "delivered_kwh", ",.1f"),
            ("Shortfall, kWh", "shortfall_kwh", ",.1f"),
            ("Shortfall", "shortfall_share", ".2%"),
            ("Sessions under half their need", "under_half_share", ".2%"),
            ("Peak load, kW", "peak_kw", ",.1f"),
        ]
        if any(figures["discharged_kwh"] for figures in every):
            lines.append(("Discharged, kWh", "discharged_kwh", ",.1f"))
        if self.result.case.bids:
            lines.append(("Imbalance, kWh", "imbalance_kwh", ",.1f"))
            lines.append(("Imbalance, of the energy", "imbalance_share", ".1%"))
        if chargers := self.result.chargers:
            yearly = f"per charger and year ({chargers:,} in use), {self.currency}"
            lines.append((f"Cost {yearly}", "cost_per_charger_year", ",.2f"))
            lines.append((f"Saving {yearly}", "saving_per_charger_year", ",.2f"))
        bids = ", and bids the mean of similar days" * self.result.case.bids
        note = (
            f"Direct charges from plug-in. Balanced does so within the limits{bids}.\n"
            f"Timer starts at {self.result.case.timer_start:%H:%M}. "
            "The oracle knows every session and price.\n"
            "Captured is the saving per delivered kWh over direct, as a share of the oracle's."
        )
        if any(figures["limit_exceeded_kwh"] for figures in every):
            lines.append(("Over a limit, kWh", "limit_exceeded_kwh", ",.1f"))
            note += "\nDirect and timer ignore limits."
        rows = [
            [name, *(figure(f.get(key, 0.0), form) for f in every)] for name, key, form in lines
        ]
        return ReportTable("Strategies", ["", *self.result.accounts], rows, note)

    def _sweep(
        self, title: str, varied: str, tried: dict[float, StrategyCosts], note: str = ""
    ) -> ReportTable:
        columns = {
            f"{self.currency}/MWh": ("cost_per_mwh", ",.2f"),
            "Saving": ("saving", ".1%"),
            "Captured": ("captured", ".1%"),
            "Shortfall": ("shortfall_share", ".2%"),
            "Under half": ("under_half_share", ".2%"),
        }
        rows = [
            [f"{value:,g}", *(figure(figures[key], spec) for key, spec in columns.values())]
            for value, figures in zip(tried, map(self.figures, tried.values()), strict=True)
        ]
        return ReportTable(title, [varied, *columns], rows, note)
