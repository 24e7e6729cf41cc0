"""From the options of `wattherd backtest` to the case that it replays, and its findings."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from datetime import date, time
from typing import Any

import numpy as np
from joblib import cpu_count

from wattherd.app.needs.expected import Needs
from wattherd.cli.inputs import Inputs
from wattherd.cli.planning_options import site_nodes, with_flags
from wattherd.domain.arrays import Bools, Ints
from wattherd.domain.errors import InputError, SetupError
from wattherd.domain.grid import Node
from wattherd.domain.positions import ImbalancePrices
from wattherd.domain.series import Prices
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import DAY, local_day, local_instant
from wattherd.planning import SolverError
from wattherd.planning.flex_battery import battery_notes, with_batteries
from wattherd.reports.backtest_tables import BacktestFindings
from wattherd.simulation.backtest.alignment import align_together
from wattherd.simulation.backtest.case import Case
from wattherd.simulation.backtest.run import run_backtest
from wattherd.simulation.backtest.sweeps import sweep_limit, sweep_risk

LONGEST_DAYS = 3660
_ALIGNED_HISTORY_S = 90 * DAY
_LOAD_HISTORY_S = 28 * DAY
_MOST_WORKERS = 8


@dataclass(frozen=True)
class BacktestOptions:
    """The flags beside the files. `planning` holds those of `planning_options`."""

    portfolio_id: str | None
    market: str | None
    needs: Needs
    risk: float | None
    spread: float | None
    align: bool
    price_year: int | None
    default_kw: float
    timer_start: time
    battery_kwh: float
    target_soc: float
    batteries_are_given: bool
    sweep_limit: bool
    tolerance: float
    sweep_risk: bool
    workers: int | None
    planning: dict[str, Any]

    def __post_init__(self) -> None:
        if self.needs == "declared" and (self.sweep_risk or self.risk is not None):
            raise InputError("--risk and --sweep-risk are for --needs learned or stated")
        if self.price_year and not self.align:
            raise InputError("--price-year is for --align-prices")


def backtest(
    inputs: Inputs,
    options: BacktestOptions,
    progress: Callable[[str], AbstractContextManager[Callable[..., None]]],
) -> BacktestFindings:
    case, left_out = _case(inputs, options)
    workers, limits, risks = options.workers or min(cpu_count(), _MOST_WORKERS), None, None
    try:
        with progress("Replaying") as show:
            result = run_backtest(case, workers, show)
        if options.sweep_limit:
            with progress("Trying limits") as show:
                limits = sweep_limit(result, options.tolerance, workers, show)
        if options.sweep_risk:
            with progress("Trying risks") as show:
                risks = sweep_risk(result, workers, show)
    except SolverError as error:
        raise SetupError(f"the oracle found no plan: {error}; try fewer days") from None
    for note in result.notes:
        inputs.assume(note)
    return BacktestFindings(result, tuple(inputs.notes), left_out, limits, risks)


def _case(inputs: Inputs, options: BacktestOptions) -> tuple[Case, int]:
    """The case, and how many of the chosen sessions it leaves out for want of prices."""
    portfolio = inputs.settings.portfolio(options.portfolio_id)
    inputs.sessions(refuse_impossible=True)
    sessions = inputs.sessions_of(portfolio)
    settings = _only(portfolio, inputs, options)
    settings, nodes = with_flags(inputs, settings, sessions, options.planning)
    if settings.planning.objective == "opportunity":
        raise InputError(
            "a backtest charges each car by its need, so it cannot play the objective "
            "opportunity; use `wattherd plan`"
        )
    sites = _own_connections(inputs, settings, sessions)
    if sites and nodes is None:
        nodes = [sites[site] for site in sessions.site]
        below = tuple(Node(id=id, parent=settings.nodes[0].id) for id in sites.values())
        settings = settings.model_copy(update={"nodes": (*settings.nodes, *below)})
    days = inputs.first_day, inputs.last_day
    chosen = sessions.arriving(*days, settings.timezone)
    if not len(chosen):
        raise InputError("no session of this portfolio arrives on the chosen days")
    prices, imbalance = _prices(inputs, settings, chosen, options)
    rows = np.searchsorted(sessions.arrival, chosen.arrival[0]) + np.arange(len(chosen))
    played = rows[_priced(inputs, chosen, prices)] if inputs.price_paths else rows
    _check_length(sessions.arrival[played[0]], sessions.departure[played].max())

    sessions = _completed(inputs, settings, sessions, played, options)
    # Days outside the file hold nothing, and must not be bid for or waited through.
    first, last = (local_day(t, settings.timezone) for t in sessions.arrival[[0, -1]])
    case = Case.of(
        settings,
        sessions,
        prices,
        played=played,
        days=(days[0] and max(days[0], first), days[1] and min(days[1], last)),
        nodes=None if nodes is None else np.array(nodes, object),
        needs=options.needs,
    )
    period = case.slots.start, case.slots.end
    stays = float(case.cars.arrival[0]), float(case.cars.departure.max())
    imbalance = imbalance or inputs.imbalance_prices(*stays)
    load_kw = inputs.base_load(*stays)
    case = replace(
        case,
        base_load_kw=load_kw and load_kw.between(period[0] - _LOAD_HISTORY_S, period[1]),
        imbalance_prices=imbalance,
        timer_start=options.timer_start,
        peak_nodes=tuple(sites.values()) or case.peak_nodes,
    )
    if settings.planning.objective == "v2g" and not case.discharges.any():
        raise InputError(
            "no car can discharge: V2G needs a stated departure, which --needs learned hides, "
            "and max_discharge_kw on a config's chargers"
        )
    return case, len(rows) - len(played)


def _completed(
    inputs: Inputs, settings: Settings, sessions: Sessions, played: Ints, options: BacktestOptions
) -> Sessions:
    """With the powers and batteries that the file leaves open."""
    rated = [charger.id for charger in settings.chargers]
    unknown = np.isnan(sessions.max_kw) & ~np.isin(sessions.station, rated)
    if count := int(unknown[played].sum()):
        inputs.assume(
            f"{count:,} sessions state no power: each gets {options.default_kw:g} kW, "
            "or its mean power if that is more"
        )
    power_kw = np.where(unknown, sessions.with_power(options.default_kw).max_kw, sessions.max_kw)
    for note in settings.portfolios[0].caveats:
        inputs.assume(note)
    if options.needs == "stated":
        _check_stated(inputs, sessions.take(played))
    if settings.planning.objective == "v2g":
        for note in battery_notes(sessions.take(played), options.battery_kwh, options.target_soc):
            inputs.assume(note)
        sessions = with_batteries(sessions, options.battery_kwh, options.target_soc)
    elif options.batteries_are_given:
        raise InputError("--battery-kwh and --target-soc are for --objective v2g")
    return replace(sessions, max_kw=power_kw)


def _own_connections(inputs: Inputs, settings: Settings, sessions: Sessions) -> dict[str, str]:
    """Each site's node, if each of the file's sites pays a peak charge of its own.

    They share one connection if a config, a limit on the whole load or a base load says so.
    """
    root = settings.nodes[0]
    whole_load = root.limit_kw, root.limit_a, root.soft_limit_kw, inputs.base_load_path
    charged = any(tariff.peak_per_kw_month for tariff in settings.portfolios[0].tariffs)
    shared = "nodes" in inputs.settings.model_fields_set or settings.chargers or root.has_base_load
    shared = shared or any(each is not None for each in whole_load)
    if not charged or shared or len(set(sessions.site)) < 2:
        return {}
    inputs.assume("each site pays its own peak charge; with --limit-kw they share a connection")
    return site_nodes(sessions)


def _check_stated(inputs: Inputs, cars: Sessions) -> None:
    silent = int((np.isnan(cars.stated_departure) & np.isnan(cars.stated_energy_kwh)).sum())
    if silent == len(cars):
        raise InputError(
            "--needs stated replays the columns stated_departure and stated_energy_kwh, "
            "and no session has either; use --needs learned"
        )
    if silent:
        inputs.assume(f"{silent:,} sessions state nothing, so their needs are learned")


def _check_length(start: float, end: float) -> None:
    if end - start > LONGEST_DAYS * DAY:
        raise InputError(
            f"a backtest covers at most {LONGEST_DAYS:,} days; choose days with --from and --to"
        )


def _only(portfolio: Portfolio, inputs: Inputs, options: BacktestOptions) -> Settings:
    """The settings with only this portfolio and its areas, and the market's flags on top."""
    settings, portfolio = inputs.settings, inputs.on_the_prices_market(portfolio)
    inputs.check_currency(portfolio)
    areas, stated = settings.areas_of(portfolio), portfolio.model_fields_set
    if not areas:
        raise InputError(f"portfolio {portfolio.id!r} has no area", file=inputs.config)
    market = options.market or (portfolio.market if "market" in stated else "spot")
    if market == "spot" and (inputs.imbalance_paths or options.spread is not None):
        raise InputError("--imbalance-prices and --spread are for --market day-ahead")
    if portfolio.imbalance.file and market != "spot" and not inputs.imbalance_paths:
        inputs.imbalance_paths = (portfolio.imbalance.file,)
    source = "published" if inputs.imbalance_paths else "spread"
    imbalance = portfolio.imbalance.overridden(spread=options.spread)
    changes = {"market": market, "imbalance": imbalance.model_copy(update={"source": source})}
    tables = {
        "portfolios": (portfolio.model_copy(update=changes),),
        "forecast": settings.forecast.overridden(shortfall_risk=options.risk),
        "nodes": tuple(node for area in areas for node in area.nodes.values()),
        "chargers": tuple(charger for area in areas for charger in area.chargers.values()),
    }
    return settings.model_copy(update=tables)


def _prices(
    inputs: Inputs, settings: Settings, chosen: Sessions, options: BacktestOptions
) -> tuple[Prices, ImbalancePrices | None]:
    """With the imbalance prices, where those are moved too."""
    portfolio = settings.portfolios[0]
    if not inputs.price_paths:
        if portfolio.follows_spot or portfolio.market != "spot" or options.align:
            raise InputError(
                "name a file of prices with --prices, or, for --market spot, a fixed --tariff"
            )
        return replace(Prices.empty(), currency=portfolio.currency), None
    prices = inputs.prices()
    start, end = float(chosen.arrival[0]), float(chosen.departure.max())
    if options.align:
        return _aligned(inputs, start, end, portfolio.market_timezone, options.price_year)
    if inputs.fill_gaps:
        # Where no day was chosen, the period is what both files cover.
        start = start if inputs.first_day else max(start, float(prices.start[0]))
        end = end if inputs.last_day else min(end, float(prices.end[-1]))
        return inputs.prices(start, end) if start < end else prices, None
    return prices, None


def _aligned(
    inputs: Inputs, start: float, end: float, zone: str, year: int | None
) -> tuple[Prices, ImbalancePrices | None]:
    _check_length(start, end)
    prices, imbalance = inputs.prices(), inputs.imbalance_prices()
    if year:
        prices = prices.between(*(local_instant(date(y, 1, 1), zone) for y in (year, year + 1)))
        if not len(prices):
            raise InputError(f"there are no prices in {year}", file=inputs.price_paths[0])
    every = [prices, imbalance.short, imbalance.long] if imbalance else [prices]
    shared = max(each.start[0] for each in every), min(each.end[-1] for each in every) - 1
    first, last = (local_day(instant, zone) for instant in shared)
    which = "; of several years the latest, or --price-year" * ((last - first).days > 366)
    inputs.assume(
        f"the prices of {first} to {last} are moved to the sessions' days, by weekday{which}"
    )
    prices, *moved = align_together(every, start - _ALIGNED_HISTORY_S, end + 3 * DAY, zone)
    return prices, ImbalancePrices(*moved) if moved else None


def _priced(inputs: Inputs, chosen: Sessions, prices: Prices) -> Bools:
    """The sessions whose whole stay has prices. Days that were chosen must all have prices."""
    priced, timezone = prices.next_gaps(chosen.arrival) >= chosen.departure, inputs.timezone
    if not priced.any() and not len(prices.between(chosen.arrival[0], chosen.departure.max())):
        instants = (*chosen.arrival[[0, -1]], prices.start[0], prices.end[-1] - 1)
        days = [local_day(instant, timezone) for instant in instants]
        raise InputError(
            "the sessions arrive from {} to {}, and the prices run from {} to {}. ".format(*days)
            + "Give prices for those days, or move these there by weekday with --align-prices",
            file=inputs.price_paths[0],
        )
    if not priced.all() and (inputs.first_day or inputs.last_day or not priced.any()):
        # The fleet's first day may begin some hours before the market's, and its last end after.
        start = max(chosen.arrival[0], prices.start[0]) if not inputs.first_day else None
        end = min(chosen.arrival[-1], prices.end[-1]) if not inputs.last_day else None
        start = start or _snapped(chosen.arrival[0], prices.start[0], 1)
        end = end or _snapped(chosen.arrival[-1], prices.end[-1], -1)
        inputs.prices(
            *((start, end) if priced.any() else (chosen.arrival[0], chosen.departure.max()))
        )
    if not priced.all():
        inputs.assume(
            f"{(~priced).sum():,} sessions ({chosen.energy_kwh[~priced].sum():,.0f} kWh) are left "
            "out, since the prices do not cover their stay"
        )
    return priced


def _snapped(instant: float, edge: float, inward: int) -> float:
    """The prices' edge, if the instant is less than half a day outside it."""
    return float(edge if 0 < (edge - instant) * inward < DAY / 2 else instant)
