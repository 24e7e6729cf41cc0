"""Every objective under every programme and tariff, at two targets."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date, timedelta

import numpy as np

from wattherd.domain.errors import InputError
from wattherd.domain.tariffs import Tariff
from wattherd.domain.time import HOUR, local_day, to_iso
from wattherd.simulation import synthetic
from wattherd.studies.guzman import printed
from wattherd.studies.guzman.model import (
    MOST_APART,
    NON_PARTICIPANT,
    OBJECTIVES,
    PROGRAMMES,
    Experiment,
    GuzmanCase,
    commuters,
    observed,
)
from wattherd.studies.own import UserData
from wattherd.studies.parameters import Guzman
from wattherd.studies.result import Provenance, Row, Study, StudyTable, beside, by_row, ratio
from wattherd.studies.workers import Workers

TARGETS = (1.0, 0.8)
MOST_SESSIONS, MOST_DAYS = 5000, 92
_FIRST_SYNTHETIC_DAY = date(2026, 1, 5)
_PLANNED_AHEAD = GuzmanCase(2, "RTP", "real-time", 0.8, ahead=True)
_TABLES = {
    "II": (1.0, "cost at a 100% target", "On RTP, only the order of the objectives is comparable."),
    "III": (1.0, "V2G at a 100% target", "The paper pays discharge the dearest rate at all hours."),
    "IV": (
        0.8,
        "V2G at an 80% target",
        "Two of the paper's costs on arrival are likely misprints: 2457.96 for 2957.96 (ToU, "
        "tri-hourly) and 2280.50 for 2220.50 (CPL, bi-hourly).",
    ),
}
QUESTION = (
    "Which tariff, contract and objective pays? ToU is a time-of-use tariff with two or three "
    "rates, and RTP follows the spot price. In a tariff's peak hours, the contract CPL caps the "
    "power, MSL the state of charge, and PSC the power by the last trip's share of the battery. "
    "V2G also discharges. A ratio is to the non-participant, who charges on arrival to 100% at a "
    "single rate."
)
CAVEATS = (
    "The paper's fleet, trips, horizon, spot prices and contract levels are lost. So its absolute "
    "costs, its RTP and V2G results, its 1147.91 kW peak and that peak's 36% reduction cannot be "
    "reproduced. Costs are compared as ratios.",
    "Only the cost-optimal ratios on the fixed tariffs, and the equal costs of objectives 2 to 4, "
    "follow from the tariffs. All else depends on the fleet.",
    "The paper gives CPL, MSL and PSC no equations, so ours are interpretations. A contract can "
    "look cheap by delivering less: read the shortfall beside the cost.",
)
_CYCLING = (
    f"Paying the dearest rate rewards cycling. With over {MOST_APART} stays or under a limit, the "
    "V2G plans may be well short of the best."
)


def run(given: Guzman, own: UserData, workers: Workers) -> Study:
    experiment, sources = _inputs(given, own)
    # At 100% no battery has room to charge ahead, so the stays need not be linked.
    grid = [
        GuzmanCase(objective, *programme, target, ahead=objective == 7 and target < 1)
        for target in TARGETS
        for programme in PROGRAMMES
        for objective in OBJECTIVES
    ]
    cases = [NON_PARTICIPANT, *grid, _PLANNED_AHEAD]
    results = dict(zip(cases, workers.map(experiment, cases), strict=True))
    base = results[NON_PARTICIPANT][0]
    rows = {case: _row(case, figures, base) for case, (figures, _) in results.items()}

    compare = given.as_printed and own.is_empty
    # RTP's level is an assumption, unless it comes from real prices in the tariffs' currency.
    spot_currency = own.currency("EUR")
    with_rtp = own.prices is not None and spot_currency == "EUR"
    cheapest = min(
        (
            rows[case]
            for case in grid
            if case.target_soc == 1 and case.objective < 6 and (with_rtp or case.programme != "RTP")
        ),
        key=lambda row: (round(row["shortfall_kwh"], 1), round(row["cost"], 2), row["peak_kw"]),
    )
    theirs = {"cost": printed.NON_PARTICIPANT_COST, "peak_kw": printed.NON_PARTICIPANT_PEAK_KW}
    ours = {key: base[key] for key in ("cost", "shortfall_kwh", "energy_kwh", "peak_kw")}
    starts = [to_iso(start) for start in experiment.slots.starts]
    loads = {
        f"objective_{case.objective}_kw": results[case][1]
        for case in grid
        if case[1:4] == (*PROGRAMMES[0], 1.0)
    }
    mixed = f"RTP's costs are in {spot_currency}, like your prices. Its ratios mix two currencies."
    return Study(
        "Objectives under demand-response programmes",
        printed.CITATION,
        QUESTION,
        "EUR",
        [
            ("Non-participant, EUR", f"{base['cost']:,.0f}"),
            (
                f"Cheapest without V2G{'' if with_rtp else ' or RTP'}",
                f"{cheapest['programme']}, {cheapest['tariff']}",
            ),
            ("Its cost ratio", f"{cheapest['ratio']:.3f}"),
            ("Its least peak ratio", f"{cheapest['peak_ratio']:.3f}"),
        ],
        sources,
        [*CAVEATS, *[mixed] * (spot_currency != "EUR"), *[_CYCLING] * given.pay_highest],
        [
            StudyTable(
                "baseline", "The non-participant", [beside(ours, theirs if compare else {})]
            ),
            *(_table(name, rows, compare) for name in _TABLES),
            _opportunity(rows, compare),
            _off_peak(rows, compare),
            StudyTable.of_plot("cases", "Every case", (rows[case] for case in grid)),
            StudyTable.of_plot(
                "load", "Load on ToU, bi-hourly, at 100%", by_row(start=starts, **loads)
            ),
        ],
    )


def _inputs(given: Guzman, own: UserData) -> tuple[Experiment, list[Provenance]]:
    zone = own.timezone
    if own.sessions is None:
        first = _FIRST_SYNTHETIC_DAY if own.prices is None else local_day(own.prices.start[0], zone)
        fleets = {target: commuters(given, first, zone, target) for target in TARGETS}
        detail = (
            f"{given.cars:,} commuters for {given.days} nights, at the paper's hours and power."
        )
        cars = Provenance("Cars", "synthetic", detail)
    else:
        fleets = {target: observed(given, own.sessions, target) for target in TARGETS}
        cars = own.sessions_source(
            f"A battery that is not given holds {given.battery_kwh:g} kWh and leaves at the "
            "target. Each session takes the same energy at either target."
        )
    stays = fleets[1.0].sessions
    first, last = (local_day(t, zone) for t in (stays.arrival.min(), stays.departure.max()))
    if len(stays) > MOST_SESSIONS or (last - first).days > MOST_DAYS:
        raise InputError(
            f"this study plans all stays 128 times, and takes at most {MOST_SESSIONS:,} in "
            f"{MOST_DAYS} days; these are {len(stays):,}, from {first} to {last}. Use fewer: "
            + ("--cars and --days" if own.sessions is None else "--from and --to")
        )
    if own.prices is None:
        spot = synthetic.prices(
            first - timedelta(days=1), last + timedelta(days=1), zone, given.seed
        )
        single = Tariff(kind="single").price_at(np.zeros(1), zone)[0]
        spot = replace(spot, value=spot.value * single * Guzman().spot_share / spot.value.mean())
        prices = Provenance(
            "Spot prices", "synthetic", "Scaled so that RTP averages the single rate."
        )
    else:
        spot, prices = own.prices, Provenance("Spot prices", "yours", f"From {first} to {last}.")
    experiment = Experiment(given, fleets, spot, zone)
    if gaps := spot.gaps(experiment.slots.start, experiment.slots.end):
        raise InputError(
            f"the stays run from {first} to {last}, and there is no price for "
            f"{to_iso(gaps[0][0] // HOUR * HOUR)}; choose days with --from and --to, or --fill-gaps"
        )
    levels = f"CPL allows {given.cpl_power_share:.0%} power, MSL up to {given.msl_soc:.0%} charge."
    paid = (
        "the dearest rate" if given.pay_highest else f"the price less {given.wear_per_mwh:g} a MWh"
    )
    v2g = f"Discharge earns {paid}. Export is {'off' if given.no_export else 'on'}."
    return experiment, [
        Provenance("Tariffs", "printed", f"Table I. RTP is spot ÷ {given.spot_share:g}."),
        cars,
        prices,
        Provenance("Contracts", "assumed", f"In peak hours, {levels}"),
        Provenance("V2G", "assumed", v2g),
    ]


def _row(case: GuzmanCase, figures: Row, base: Row) -> Row:
    return {
        "programme": case.programme,
        "tariff": case.tariff,
        "objective": f"{case.objective} {OBJECTIVES[case.objective][0]}",
        "target_percent": round(100 * case.target_soc),
        **figures,
        "ratio": ratio(figures["cost"], base["cost"]),
        "peak_ratio": ratio(figures["peak_kw"], base["peak_kw"]),
    }


def _table(name: str, rows: dict[GuzmanCase, Row], compare: bool) -> StudyTable:
    target, title, note = _TABLES[name]
    last = "peak_kw" if name == "II" else "discharged_kwh"
    shown = ("programme", "tariff", "objective", "cost", "shortfall_kwh", "ratio", last)

    def each() -> Iterator[Row]:
        for place, programme in enumerate(PROGRAMMES):
            for objective, costs in printed.COSTS[name].items():
                row = rows[GuzmanCase(objective, *programme, target)]
                theirs = {"ratio": costs[place] / printed.NON_PARTICIPANT_COST} if compare else {}
                yield beside({key: row[key] for key in shown}, theirs, "ratio")

    return StudyTable(
        f"table_{name.lower()}", f"Table {name}: {title}", list(each()), note * compare
    )


def _off_peak(rows: dict[GuzmanCase, Row], compare: bool) -> StudyTable:
    """The paper's shares follow from its costs, if each case takes the non-participant's energy."""
    hours = HOUR * np.arange(24.0)
    single, rates = (Tariff(kind=kind).price_at(hours, "UTC") for kind in ("single", "bi-hourly"))
    table, key = [], "outside_off_peak_percent"
    for programme, cost in zip(PROGRAMMES, printed.COSTS["II"][1], strict=True):
        if programme[1] == "bi-hourly":
            row = rows[GuzmanCase(1, *programme, 1.0)]
            mean_rate = single[0] * cost / printed.NON_PARTICIPANT_COST
            theirs = {key: 100 * (mean_rate - rates.min()) / np.ptp(rates)} if compare else {}
            ours = {name: row[name] for name in ("programme", key, "shortfall_kwh")}
            table.append(beside(ours, theirs, key))
    note = "On the bi-hourly tariff, at a 100% target."
    note += " The paper's shares are implied by its costs." * compare
    return StudyTable("off_peak", "What each contract does to charging on arrival", table, note)


def _opportunity(rows: dict[GuzmanCase, Row], compare: bool) -> StudyTable:
    table = []
    for case in (_PLANNED_AHEAD, _PLANNED_AHEAD._replace(objective=7)):
        row = rows[case]
        ours = {key: row[key] for key in ("objective", "cost", "shortfall_kwh", "left_over_kwh")}
        ours["unit_cost"] = 1000 * ratio(row["cost"], row["energy_kwh"])
        ours["ratio"] = ratio(row["cost"], rows[_PLANNED_AHEAD]["cost"])
        theirs = printed.OPPORTUNITY_COSTS[case.objective] / printed.OPPORTUNITY_COSTS[2]
        table.append(beside(ours, {"ratio": theirs} if compare else {}, "ratio"))
    note = (
        "On RTP at an 80% target, where both may charge ahead. The strike price is each day's "
        "mean. Objective 7 also buys what is left over in the batteries."
    )
    return StudyTable("opportunity", "Opportunity cost against least cost", table, note)
