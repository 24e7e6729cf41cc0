"""The reference case and the five sweeps."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.products import PRODUCTS
from wattherd.domain.time import HOUR
from wattherd.planning import operator_limit_kw
from wattherd.simulation.synthetic import household_load_kw
from wattherd.studies.clairand import model, printed
from wattherd.studies.clairand.printed import SWEEPS, Sweep
from wattherd.studies.own import UserData, by_day_and_hour, day_count
from wattherd.studies.parameters import Clairand
from wattherd.studies.result import Provenance, Row, Study, StudyTable, beside, by_row
from wattherd.studies.workers import Workers

_LIMITS = {
    "none": "These plans ignore the limit; --limit soft or hard makes them heed it.",
    "soft": "These plans pay a penalty above the limit.",
    "hard": "These plans keep under the limit.",
}
_MISPRINTS = "In equation 19, 0.55 is a misprint of 0.055. In 22, 0.18 is one of 1.8."
HOUSEHOLDS_PER_CAR = 4
QUESTION = (
    "Which mix and terms of charging products cost least? A driver picks green, blue or red: an "
    "average power, which sets how long the aggregator has to deliver the energy. It then charges "
    "in the cheapest hours of that window. Each sweep changes one term of the reference case."
)

Outcomes = dict[Clairand, list[model.DayFigures]]


@dataclass(frozen=True, eq=False)
class _Experiment:
    """Every case of a run meets the same drivers and prices, which keeps the sweeps smooth."""

    seed: int
    cases: list[Clairand]
    cars: int
    observed: model.DriverSample | None
    price_days: Floats
    base_kw: Floats

    def __call__(self, run: int) -> list[model.DayFigures]:
        rng = np.random.default_rng([self.seed, run])
        draw = model.DriverSample.fitted if self.observed is None else self.observed.resampled
        drivers, price = draw(self.cars, rng), rng.choice(self.price_days)
        return [model.charge(case, drivers, price, self.base_kw) for case in self.cases]


def run(given: Clairand, own: UserData, workers: Workers) -> Study:
    swept = [case_at(given, sweep, point) for sweep in SWEEPS for point in sweep.points]
    limited = [given.model_copy(update={"limit": limit}) for limit in _LIMITS]
    experiment, sources = _inputs(given, own, list(dict.fromkeys([*limited, *swept])))
    by_run = workers.map(experiment, range(given.runs))
    outcomes = dict(zip(experiment.cases, map(list, zip(*by_run, strict=True)), strict=True))

    compare = given.as_printed and own.is_empty
    sweeps = [_sweep_table(given, sweep, outcomes, compare) for sweep in SWEEPS]
    reference, currency = _means(given, outcomes), own.currency("USD")
    headroom_kw = operator_limit_kw(experiment.base_kw, given.limit_factor) - experiment.base_kw
    day = by_row(
        hour=np.arange(24),
        price=experiment.price_days.mean(axis=0),
        base_load_kw=experiment.base_kw,
        room_kw=headroom_kw,
        **{f"limit_{case.limit}_kw": _load_kw(case, outcomes) for case in limited},
    )
    shown = ("cost", "penalty", "unit_cost", "above_limit_kwh", "shortfall_kwh")
    limits = [{"limit": c.limit, **{k: _means(c, outcomes)[k] for k in shown}} for c in limited]
    return Study(
        "Smart charging with three products",
        printed.CITATION,
        QUESTION,
        currency,
        [
            (f"Reference, {currency}/MWh", f"{reference['unit_cost']:,.2f}"),
            *([("The paper's, fitted to", f"{printed.REFERENCE['unit_cost']}")] if compare else []),
            ("Energy a day, kWh", f"{reference['energy_kwh']:,.0f}"),
            ("Cars × runs", f"{experiment.cars:,} × {given.runs:,}"),
        ],
        sources,
        _caveats(own),
        [
            _durations(given, compare),
            _reference(given, experiment.cars, reference, compare),
            StudyTable("limits", "The reference case under the operator's limit", limits),
            *sweeps,
            StudyTable(
                "regressions",
                "Regressions of unit cost",
                list(_fits(sweeps, compare)),
                _MISPRINTS * compare,
            ),
            StudyTable.of_plot("day", "The reference day", day),
            StudyTable.of_plot(
                "load_profiles",
                "Mean load at each point",
                _profiles(given, outcomes),
                _LIMITS[given.limit],
            ),
            StudyTable.of_plot("boxes", "Unit cost over the runs", _boxes(given, outcomes)),
        ],
    )


def case_at(given: Clairand, sweep: Sweep, point: float) -> Clairand:
    if sweep.parameter == "green_percent":
        return given.model_copy(update={"green_share": point / 100})
    return given.model_copy(update={sweep.parameter: point})


def _inputs(
    given: Clairand, own: UserData, cases: list[Clairand]
) -> tuple[_Experiment, list[Provenance]]:
    detail = "The sweeps' points are the paper's."
    sources = [
        Provenance("Products and shares", "printed" if given.as_printed else "yours", detail)
    ]
    observed, cars = None, given.cars or printed.CARS
    if own.sessions is None:
        detail = "Two normal distributions of arrival, and a gamma distribution of energy."
        sources.append(Provenance("Cars", "fitted", detail))
    else:
        observed = model.DriverSample.observed(own.sessions.with_power(given.red_kw), own.timezone)
        cars = given.cars or max(
            round(len(own.sessions) / day_count(own.sessions, own.timezone)), 1
        )
        use = (
            "Each run draws from them. A need is raised to the minimum; a window ends at departure."
        )
        sources.append(own.sessions_source(use))
    if own.prices is None:
        price_days = np.array([printed.FITTED_PRICES])
        sources.append(
            Provenance("Prices", "fitted", "Synthetic: fitted to Tables II to V and VI's blue.")
        )
    else:
        price_days = by_day_and_hour(own.prices, own.timezone, "prices")[1]
        sources.append(
            Provenance("Prices", "yours", f"Each run draws one of {len(price_days):,} days.")
        )
    if own.base_load_kw is None:
        homes = HOUSEHOLDS_PER_CAR * cars
        base_kw = np.reshape(household_load_kw(homes), (24, -1)).mean(axis=1)
        sources.append(Provenance("Base load", "synthetic", f"{homes:,} households."))
    else:
        base_kw = by_day_and_hour(own.base_load_kw, own.timezone, "loads")[1].mean(axis=0)
        sources.append(Provenance("Base load", "yours", "Its mean day."))
    detail = f"{given.penalty_per_mwh:g} a MWh."
    sources.append(Provenance("Penalty above the limit", "assumed", detail))
    return _Experiment(given.seed, cases, cars, observed, price_days, base_kw), sources


def _caveats(own: UserData) -> list[str]:
    fit = (
        "The paper's prices and arrivals are lost. Ours were fitted to its tables, so agreement "
        "with them is a fit, not a prediction, and other curves fit as well."
    )
    return [
        *([fit] if own.prices is None or own.sessions is None else []),
        "The paper's load profiles and limit violations cannot be reproduced, since its "
        "residential load and penalty are lost. Nor can Table VI's totals, which contradict the "
        "paper's own reference case.",
        "The day repeats: a window that passes midnight goes on at the same day's prices.",
    ]


def _values(case: Clairand, outcomes: Outcomes, figure: str) -> Floats:
    return np.array([outcome.figures[figure] for outcome in outcomes[case]])


def _fences(values: Floats) -> tuple[float, float]:
    low, high = np.percentile(values, [25, 75])
    return low - 1.5 * (high - low), high + 1.5 * (high - low)


def _kept(case: Clairand, outcomes: Outcomes) -> list[model.DayFigures]:
    if not case.drop_outliers:
        return outcomes[case]
    low, high = _fences(_values(case, outcomes, "unit_cost"))
    kept = [each for each in outcomes[case] if low <= each.figures["unit_cost"] <= high]
    return kept or outcomes[case]


def _means(case: Clairand, outcomes: Outcomes) -> dict[str, float]:
    figures = [outcome.figures for outcome in _kept(case, outcomes)]
    means = np.mean([list(each.values()) for each in figures], axis=0)
    return dict(zip(figures[0], means.tolist(), strict=True))


def _load_kw(case: Clairand, outcomes: Outcomes) -> Floats:
    return np.asarray(np.mean([outcome.load_kw for outcome in _kept(case, outcomes)], axis=0))


def _durations(given: Clairand, compare: bool) -> StudyTable:
    products = model.products_of(given).model_copy(update={"minimum_kwh": 0.0, "delay_hours": 0.0})
    rows = []
    for kwh, *hours in printed.DURATIONS_H:
        ours = {f"{name}_h": products.window(name, 0.0, kwh)[1] / HOUR for name in PRODUCTS}
        theirs = dict(zip(ours, hours, strict=True)) if compare else {}
        rows.append({"energy_kwh": kwh, **beside(ours, theirs)})
    return StudyTable("table_i", "Table I: how long each product takes", rows)


def _reference(given: Clairand, cars: int, means: dict[str, float], compare: bool) -> StudyTable:
    counts = model.product_counts(cars, given.green_share, given.blue_per_red).tolist()
    theirs = SWEEPS[3].printed(5) | SWEEPS[4].printed(5) | printed.REFERENCE if compare else {}
    rows = []
    for name, count in zip((*PRODUCTS, "all"), (*counts, cars), strict=True):
        keys = {key: key if name == "all" else f"{name}_{key}" for key in printed.REFERENCE}
        ours = {key: means[full] for key, full in keys.items()}
        paper = {key: theirs.get(full) for key, full in keys.items() if compare}
        rows.append({"product": name, "cars": count, **beside(ours, paper, "unit_cost")})
    return StudyTable("reference", "The reference case", rows, "Unit costs are per MWh.")


def _sweep_table(given: Clairand, sweep: Sweep, outcomes: Outcomes, compare: bool) -> StudyTable:
    rows = []
    compared = [column for column in sweep.columns if column.endswith("unit_cost")]
    for number, point in enumerate(sweep.points):
        means = _means(case_at(given, sweep, point), outcomes)
        shown = (*sweep.columns, *(() if compare else ("shortfall_kwh", "above_limit_kwh")))
        theirs = sweep.printed(number) if compare else {}
        ours = {column: means[column] for column in shown}
        rows.append({sweep.parameter: point, **beside(ours, theirs, *compared)})
    notes = {
        "IV": "The paper's costs and energies here disagree with its unit costs by about 0.43.",
        "VI": "Only the blue columns are comparable: the paper's totals describe another fleet.",
    }
    note = notes.get(sweep.table, "") if compare else ""
    return StudyTable(sweep.name, f"Table {sweep.table}: {sweep.label}", rows, note)


def _fits(tables: list[StudyTable], compare: bool) -> Iterator[Row]:
    """Least squares (18 to 22): on our means, on the paper's, and the formula that it prints."""
    for sweep, table in zip(SWEEPS, tables, strict=True):
        ours, theirs, degree = table["unit_cost"], table["unit_cost_paper"], len(sweep.formula) - 1
        if np.isnan(ours).any():
            continue
        fits = [("our means", ours, np.polyfit(sweep.points, ours, degree))]
        if compare:
            fits.append(("the paper's table", theirs, np.polyfit(sweep.points, theirs, degree)))
            fits.append(("as printed", theirs, np.array(sweep.formula)))
        for name, values, fit in fits:
            square, linear, constant = [None, *fit.tolist()][-3:]
            yield {
                "sweep": sweep.label,
                "fit": name,
                "equation": sweep.equation,
                "square": square,
                "linear": linear,
                "constant": constant,
                "worst_residual": np.abs(np.polyval(fit, sweep.points) - values).max(),
            }


def _profiles(given: Clairand, outcomes: Outcomes) -> Iterator[Row]:
    for sweep in SWEEPS:
        for point in sweep.points:
            kw = _load_kw(case_at(given, sweep, point), outcomes)
            yield from by_row(sweep=sweep.parameter, point=point, hour=np.arange(24), load_kw=kw)


def _boxes(given: Clairand, outcomes: Outcomes) -> Iterator[Row]:
    for sweep in SWEEPS:
        for point in sweep.points:
            values = _values(case_at(given, sweep, point), outcomes, "unit_cost")
            low, high = _fences(values)
            inside = values[(values >= low) & (values <= high)]
            quartiles = np.percentile(values, [25, 50, 75])
            yield {
                "sweep": sweep.parameter,
                "point": point,
                "low": inside.min(initial=np.inf),
                **dict(zip(("q1", "median", "q3"), quartiles, strict=True)),
                "high": inside.max(initial=-np.inf),
                "deviation": values.std(),
                "outliers": len(values) - len(inside),
            }
