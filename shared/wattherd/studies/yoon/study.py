"""The equivalent battery by integration and by sampling, the stay sweep and the price cases."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.planning.flex_battery import value_kwh
from wattherd.studies.own import UserData, by_day_and_hour
from wattherd.studies.parameters import Yoon
from wattherd.studies.result import Provenance, Row, Study, StudyTable, beside, by_row, ratio
from wattherd.studies.workers import Workers
from wattherd.studies.yoon import charging, printed
from wattherd.studies.yoon.fleets import (
    HOURS,
    Curves,
    ObservedFleet,
    PaperFleet,
    YoonFleet,
    YoonStays,
)

_RAMP = np.linspace(0, 0.1, len(HOURS))
PRICE_CASES: dict[str, Floats | float] = {
    "1: base": 1.0,
    "2: +5%": 1.05,
    "3: −5%": 0.95,
    "4: rising to +10%": 1 + _RAMP,
    "5: falling to −10%": 1 - _RAMP,
}
_SCENARIOS_A_TASK = 5
_COMPARED = ("value_kwh", "saving_percent")
QUESTION = (
    "How much can a fleet shift, and what does that save? The equivalent battery is the energy "
    "that the connected cars could take and give beyond their needs. Its value, VoDEB, weights "
    "each hour by its price above the lowest. The saving is that of optimal over direct charging. "
    "σ is the standard deviation of the stays."
)
_LOST = "The paper's PJM prices are lost, so its costs and savings cannot be reproduced."
_FITTED = (
    "Curve Z was fitted to Table 5's VoDEB, so that agreement is a fit, not a prediction, and its "
    "savings rise where the paper's fall. No curve that was tried matched both."
)
CAVEATS = (
    "The product form is as printed: mean capacity times mean cars connected. The joint form is "
    "the exact expectation. That VoDEB falls as stays vary more holds for a curve and a form, and "
    "is no law.",
    "The equivalent battery is a metric, not power that can be dispatched. Optimal charging "
    "discharges freely, with no loss or wear, as in the paper.",
)


@dataclass(frozen=True, eq=False)
class _Sample:
    seed: int
    fleet: YoonFleet
    prices: dict[float, Floats]
    """By the stays' deviation: the curves to charge at."""

    def stays(self, deviation_h: float, scenarios: Sequence[int]) -> YoonStays:
        """The cars share nothing, so several scenarios can be planned as one fleet."""
        days = (
            self.fleet.sample(deviation_h, np.random.default_rng([self.seed, n])) for n in scenarios
        )
        columns = zip(*(vars(day).values() for day in days), strict=True)
        return YoonStays(*map(np.concatenate, columns))

    def __call__(self, scenarios: Sequence[int]) -> dict[float, Floats]:
        """By deviation, summed over the scenarios: [continuous or binary, curve, figure]."""
        summed = {}
        for deviation_h, prices in self.prices.items():
            stays = self.stays(deviation_h, scenarios)
            both = (stays, charging.in_whole_steps(stays))
            summed[deviation_h] = np.array([charging.costs(each, prices) for each in both])
        return summed


def run(given: Yoon, own: UserData, workers: Workers) -> Study:
    fleet, (base_h, cases_h), curves, sources = _inputs(given, own)
    deviations = sorted({*printed.STAY_DEVIATIONS_H, base_h})
    plain = np.array(list(curves.values()))
    varied = np.array([price * case for price in plain for case in PRICE_CASES.values()])
    prices = {h: np.vstack([plain, varied]) if h == cases_h else plain for h in deviations}
    experiment, every = _Sample(given.seed, fleet, prices), range(given.scenarios)
    parts = workers.map(
        experiment, [every[n : n + _SCENARIOS_A_TASK] for n in every[::_SCENARIOS_A_TASK]]
    )
    costs = {h: np.sum([part[h] for part in parts], axis=0) / len(every) for h in deviations}
    integrated = {h: fleet.integrate(h) for h in deviations}
    sampled = {h: experiment.stays(h, every).curves(1 / len(every), fleet.days) for h in deviations}

    compare = given.as_printed and own.is_empty
    sweep, cases, relative = [], [], []
    for number, (name, price) in enumerate(curves.items()):
        for place, h in enumerate(deviations):
            ours = _figures(integrated[h], price, costs[h][:, number])
            theirs = _column(printed.TABLE_5, place, compare)
            sweep.append({"curve": name, "stay_deviation_h": h, **beside(ours, theirs, *_COMPARED)})
        first = len(curves) + number * len(PRICE_CASES)
        for place, case in enumerate(PRICE_CASES):
            row = first + place
            ours = _figures(integrated[cases_h], prices[cases_h][row], costs[cases_h][:, row])
            theirs = _column(printed.TABLE_6, place, compare)
            cases.append({"curve": name, "case": case, **beside(ours, theirs, *_COMPARED)})
            shares = {
                share: 100 * ratio(ours[key], cases[-1 - place][key])
                for share, key in zip(printed.TABLE_7, ("value_kwh", "saving_percent"), strict=True)
            }
            theirs = _column(printed.TABLE_7, place, compare)
            relative.append({"curve": name, "case": case, **beside(shares, theirs, *shares)})

    base = next(row for row in sweep if row["stay_deviation_h"] == base_h)
    terms = "Value is VoDEB in the product form. Saving is the paper's DR performance."
    terms += " Z's agreement in value is a fit." * compare
    curve = f"curve {base['curve']}" if own.prices is None else base["curve"]
    return Study(
        "The dynamic equivalent battery",
        printed.CITATION,
        QUESTION,
        own.currency("USD"),
        [
            (
                f"Peak battery at σ = {base_h:.2g} h, kWh",
                f"{integrated[base_h].joint.total_kwh.max():,.0f}",
            ),
            ("Peak cars connected", f"{integrated[base_h].connected.max():,.0f}"),
            (f"VoDEB on {curve}, kWh", f"{base['value_kwh']:,.0f}"),
            (f"Saving on {curve}", f"{base['saving_percent']:.1f}%"),
        ],
        sources,
        [f"{_LOST} {_FITTED}" if own.prices is None else _LOST, *CAVEATS],
        [
            StudyTable(
                "battery",
                "The equivalent battery",
                [_peaks(h, integrated[h], sampled[h]) for h in deviations],
            ),
            StudyTable("table_5", "Table 5: stays that vary more", sweep, terms),
            StudyTable(
                "table_6", f"Table 6: five price cases, at σ = {cases_h:.2g} h", cases, terms
            ),
            StudyTable(
                "table_7",
                "Table 7: relative to case 1",
                relative,
                "The paper's two rows are swapped back. The ramps are assumed linear." * compare,
            ),
            StudyTable.of_plot("hours", "The battery by hour", _hours(integrated, sampled, base_h)),
            StudyTable.of_plot("prices", "The price cases", _price_rows(curves)),
        ],
    )


def _inputs(
    given: Yoon, own: UserData
) -> tuple[YoonFleet, tuple[float, float], dict[str, Floats], list[Provenance]]:
    """With the deviation of the base case and that of the price cases."""
    fleet: YoonFleet
    if own.sessions is None:
        fleet = PaperFleet(given)
        deviations = printed.BASE_DEVIATION_H, printed.PRICE_CASES_DEVIATION_H
        detail = "The distributions of Tables 3 and 4, for one evening's arrivals."
        sources = [Provenance("Cars", "printed" if given.as_printed else "assumed", detail)]
    else:
        fleet = observed = ObservedFleet.of(given, own.sessions, own.timezone)
        deviations = observed.deviation_h, observed.deviation_h
        use = (
            f"A battery that is not given holds {given.battery_kwh:g} kWh and leaves at 90%. Stays "
            f"are cut at 72 h, then vary by {observed.deviation_h:.2f} h, which the sweep rescales."
        )
        sources = [own.sessions_source(use)]
    if own.prices is None:
        curves = {name: np.array(price, float) for name, price in printed.CURVES.items()}
        sources.append(Provenance("Price curve Y", "synthetic", "A cheap night."))
        sources.append(
            Provenance("Price curve Z", "fitted", "Y, moved and scaled to Table 5's VoDEB.")
        )
    else:
        days, by_hour = by_day_and_hour(own.prices, own.timezone, "prices")
        curves = {"your prices": np.roll(by_hour.mean(axis=0), -printed.FIRST_HOUR)}
        sources.append(
            Provenance("Prices", "yours", f"The mean of {len(days):,} days, by the hour.")
        )
    return fleet, deviations, curves, sources


def _column(table: Mapping[str, Sequence[float]], place: int, compare: bool) -> Row:
    return {key: values[place] for key, values in table.items() if compare}


def _figures(curves: Curves, price: Floats, costs: Floats) -> Row:
    (direct, optimal, shortfall_kwh), binary = costs.tolist()
    product, joint = (value_kwh(form.total_kwh, price) for form in (curves.product, curves.joint))
    return {
        "value_kwh": np.nan if product is None else product,
        "joint_value_kwh": joint,
        "direct_cost": direct,
        "optimal_cost": optimal,
        "saving_percent": charging.saving_percent(direct, optimal),
        "binary_saving_percent": charging.saving_percent(*binary[:2]),
        "shortfall_kwh": shortfall_kwh,
    }


def _peaks(deviation_h: float, integrated: Curves, sampled: Curves) -> Row:
    charge_kwh, discharge_kwh, too_short = integrated.per_car
    return {
        "stay_deviation_h": deviation_h,
        "joint_peak_kwh": integrated.joint.total_kwh.max(),
        "sampled_joint_peak_kwh": sampled.joint.total_kwh.max(),
        "product_peak_kwh": integrated.product.total_kwh.max(),
        "sampled_product_peak_kwh": sampled.product.total_kwh.max(),
        "car_charge_kwh": charge_kwh,
        "car_discharge_kwh": discharge_kwh,
        "peak_cars": integrated.connected.max(),
        "too_short_percent": 100 * too_short,
    }


def _hours(
    integrated: dict[float, Curves], sampled: dict[float, Curves], base_h: float
) -> Iterator[Row]:
    for deviation_h, curves in integrated.items():
        yield from by_row(
            stay_deviation_h=deviation_h,
            base_case=int(deviation_h == base_h),
            hour=HOURS,
            connected=curves.connected,
            charge_kwh=curves.joint.charge_kwh,
            discharge_kwh=curves.joint.discharge_kwh,
            joint_kwh=curves.joint.total_kwh,
            product_kwh=curves.product.total_kwh,
            sampled_joint_kwh=sampled[deviation_h].joint.total_kwh,
            sampled_product_kwh=sampled[deviation_h].product.total_kwh,
        )


def _price_rows(curves: dict[str, Floats]) -> Iterator[Row]:
    for name, base in curves.items():
        for case, factor in PRICE_CASES.items():
            price = base * factor
            weight = (price - price.min()) * ratio(1.0, price.sum())
            yield from by_row(curve=name, case=case, hour=HOURS, price=price, weight=weight)
