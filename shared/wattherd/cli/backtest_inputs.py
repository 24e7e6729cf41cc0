"""From the options of `wattherd backtest` to the case that it replays."""

from dataclasses import dataclass, field, replace
from datetime import date, time
from pathlib import Path
from typing import Any

import numpy as np

from wattherd.app.needs.expected import Needs
from wattherd.cli.battery_options import battery_notes, with_batteries
from wattherd.cli.inputs import Inputs
from wattherd.cli.market_options import chosen_portfolio
from wattherd.cli.output import notice
from wattherd.cli.planning_options import own_nodes, with_flags
from wattherd.domain.arrays import Bools, Ints, Texts
from wattherd.domain.errors import InputError
from wattherd.domain.grid import Node, build_areas
from wattherd.domain.positions import ImbalancePrices
from wattherd.domain.series import Prices
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.domain.time import DAY, local_day, local_instant
from wattherd.planning.flex_battery import ASSUMED_BATTERY_KWH, ASSUMED_TARGET_SOC
from wattherd.simulation.backtest.alignment import align_together
from wattherd.simulation.backtest.case import Case

LONGEST_DAYS = 3660
_ALIGNED_HISTORY_S = 90 * DAY
_LOAD_HISTORY_S = 28 * DAY


@dataclass
class Choices:
    """The options beside the files. `flags` are those of `planning_options`."""

    config: Path | None
    portfolio_id: str | None
    market: str | None
    needs: Needs
    risk: float | None
    spread: float | None
    align: bool
    default_kw: float
    site_limits: dict[str, float]
    timer_start: time
    flags: dict[str, Any]
    price_year: int | None = None
    battery_kwh: float = ASSUMED_BATTERY_KWH
    target_soc: float = ASSUMED_TARGET_SOC
    assumed: list[str] = field(default_factory=list)

    def assume(self, text: str) -> None:
        self.assumed.append(text)
        notice(text)


def build_case(inputs: Inputs, choices: Choices) -> tuple[Case, int]:
    """The case, and how many of the chosen sessions it leaves out for want of prices."""
    settings = inputs.settings(choices.config)
    inputs.sessions(refuse_impossible=True)
    sessions = _of_portfolio(settings, inputs.session_reading.data, choices)
    settings, nodes = _with_grid(_one_portfolio(settings, inputs, choices), sessions, choices)
    sites = _own_connections(inputs, settings, sessions, choices)
    if sites and nodes is None:
        nodes = np.array(sites, object)
        below = tuple(Node(id=id, parent=settings.nodes[0].id) for id in dict.fromkeys(sites))
        settings = settings.model_copy(update={"nodes": (*settings.nodes, *below)})
    days = inputs.first_day, inputs.last_day
    chosen = sessions.arriving(*days, settings.timezone)
    if not len(chosen):
        raise InputError("no session of this portfolio arrives on the chosen days")
    if chosen.departure.max() - chosen.arrival[0] > LONGEST_DAYS * DAY and not inputs.price_paths:
        raise _too_long()
    prices, imbalance = _prices(inputs, settings, chosen, choices)
    rows = np.searchsorted(sessions.arrival, chosen.arrival[0]) + np.arange(len(chosen))
    played = _priced_rows(inputs, chosen, rows, prices, choices) if inputs.price_paths else rows
    if sessions.departure[played].max() - sessions.arrival[played[0]] > LONGEST_DAYS * DAY:
        raise _too_long()

    unknown = np.isnan(sessions.max_kw) & ~np.isin(sessions.station, _rated(settings))
    if count := int(unknown[played].sum()):
        choices.assume(
            f"{count:,} sessions state no power: each gets {choices.default_kw:g} kW, "
            "or its mean power if that is more"
        )
    power_kw = np.where(unknown, sessions.with_power(choices.default_kw).max_kw, sessions.max_kw)
    for note in settings.portfolios[0].caveats:
        choices.assume(note)
    _check_stated(sessions.take(played), choices)
    if settings.planning.objective == "v2g":
        for note in battery_notes(sessions.take(played), choices.battery_kwh, choices.target_soc):
            choices.assume(note)
        sessions = with_batteries(sessions, choices.battery_kwh, choices.target_soc)
    # Days outside the file hold nothing, and must not be bid for or waited through.
    first, last = (local_day(t, settings.timezone) for t in sessions.arrival[[0, -1]])
    case = Case.of(
        settings,
        replace(sessions, max_kw=power_kw),
        prices,
        played=played,
        days=(days[0] and max(days[0], first), days[1] and min(days[1], last)),
        nodes=nodes,
        needs=choices.needs,
    )
    period = case.slots.start, case.slots.end
    stays = float(case.cars.arrival[0]), float(case.cars.departure.max())
    imbalance = imbalance or inputs.imbalance_prices(*stays)
    load_kw = inputs.base_load(*stays)
    declared = any(node.base_load_kw for node in settings.nodes)
    if settings.planning.operator_limit and load_kw is None and not declared:
        raise InputError("the operator's limit follows from base load; name it with --base-load")
    case = replace(
        case,
        base_load_kw=load_kw and load_kw.between(period[0] - _LOAD_HISTORY_S, period[1]),
        imbalance_prices=imbalance,
        timer_start=choices.timer_start,
        peak_nodes=tuple(dict.fromkeys(sites)) or case.peak_nodes,
    )
    if settings.planning.objective == "v2g" and not case.discharges.any():
        raise InputError(
            "no car can discharge: V2G needs a stated departure, which --needs learned hides, "
            "and max_discharge_kw on a config's chargers"
        )
    return case, len(rows) - len(played)


def _own_connections(
    inputs: Inputs, settings: Settings, sessions: Sessions, choices: Choices
) -> list[str]:
    """Each session's node, where each of the file's sites pays a peak charge of its own.

    They share one connection if a config, a limit on the whole load or a base load says so.
    """
    root, flags = settings.nodes[0], choices.flags
    whole_load = root.limit_kw, root.limit_a, root.soft_limit_kw, inputs.base_load_path
    own_tree = choices.config and "nodes" in inputs.settings(choices.config).model_fields_set
    charged = any(tariff.peak_per_kw_month for tariff in settings.portfolios[0].tariffs)
    shared = own_tree or settings.chargers or root.base_load_kw
    shared = shared or any(each is not None for each in whole_load)
    if not charged or shared or len(set(sessions.site)) < 2:
        return []
    choices.assume("each site pays its own peak charge; with --limit-kw they share a connection")
    return own_nodes(sessions, flags | {"site_limit_kw": 0.0, "station_limit_kw": None}) or []


def _check_stated(cars: Sessions, choices: Choices) -> None:
    silent = int((np.isnan(cars.stated_departure) & np.isnan(cars.stated_energy_kwh)).sum())
    if choices.needs == "stated" and silent == len(cars):
        raise InputError(
            "--needs stated replays the columns stated_departure and stated_energy_kwh, "
            "and no session has either; use --needs learned"
        )
    if choices.needs == "stated" and silent:
        choices.assume(f"{silent:,} sessions state nothing, so their needs are learned")


def _too_long() -> InputError:
    return InputError(
        f"a backtest covers at most {LONGEST_DAYS:,} days; choose days with --from and --to"
    )


def _rated(settings: Settings) -> list[str]:
    return [charger.id for charger in settings.chargers]


def _of_portfolio(settings: Settings, sessions: Sessions, choices: Choices) -> Sessions:
    """Without those on the chargers or nodes of the config's other portfolios."""
    portfolio = chosen_portfolio(settings, choices.portfolio_id)
    areas = build_areas(settings.nodes, settings.chargers).values()
    others = [area for area in areas if settings.portfolio_of(area) is not portfolio]
    if len(others) == len(areas):
        raise InputError(f"portfolio {portfolio.id!r} has no area", file=choices.config)
    if not others:
        return sessions
    by_station = np.isin(sessions.station, [id for area in others for id in area.chargers])
    by_site = np.isin(sessions.site, [id for area in others for id in area.nodes])
    elsewhere = np.where(np.isin(sessions.station, _rated(settings)), by_station, by_site)
    if elsewhere.any():
        choices.assume(f"{elsewhere.sum():,} sessions of other portfolios are left out")
    return sessions.take(~elsewhere)


def _one_portfolio(settings: Settings, inputs: Inputs, choices: Choices) -> Settings:
    """With only the chosen portfolio and its areas, and the market's options on top."""
    portfolio = chosen_portfolio(settings, choices.portfolio_id)
    areas = build_areas(settings.nodes, settings.chargers).values()
    ours = [area for area in areas if settings.portfolio_of(area) is portfolio]
    stated = portfolio.model_fields_set
    market = choices.market or (portfolio.market if "market" in stated else "spot")
    currency = inputs.prices().currency if inputs.price_paths else portfolio.currency
    if "currency" in stated and currency != portfolio.currency:
        raise InputError(f"the prices are in {currency}, the portfolio in {portfolio.currency}")
    if market == "spot" and (inputs.imbalance_paths or choices.spread is not None):
        raise InputError("--imbalance-prices and --spread are for --market day-ahead")
    if portfolio.imbalance.file and market != "spot" and not inputs.imbalance_paths:
        inputs.imbalance_paths = (portfolio.imbalance.file,)
    imbalance = {
        "source": "published" if inputs.imbalance_paths else "spread",
        "spread": portfolio.imbalance.spread if choices.spread is None else choices.spread,
    }
    changes = {
        "market": market,
        "currency": currency,
        "timezone": portfolio.timezone if "timezone" in stated else inputs.market_timezone,
        "imbalance": portfolio.imbalance.model_copy(update=imbalance),
    }
    risk = {} if choices.risk is None else {"shortfall_risk": choices.risk}
    tables = {
        "portfolios": (portfolio.model_copy(update=changes),),
        "forecast": settings.forecast.model_copy(update=risk),
        "nodes": tuple(node for area in ours for node in area.nodes.values()),
        "chargers": tuple(charger for area in ours for charger in area.chargers.values()),
    }
    return settings.model_copy(update=tables)


def _with_grid(
    settings: Settings, sessions: Sessions, choices: Choices
) -> tuple[Settings, Texts | None]:
    """With the planning flags on top; and each session's node, if the flags make the tree."""
    flags, limits = choices.flags, choices.site_limits
    every_site_kw = flags["site_limit_kw"]
    if limits:
        flags = flags | {"site_limit_kw": 0.0}
    settings, nodes = with_flags(settings, sessions, flags), own_nodes(sessions, flags)
    if settings.planning.objective == "opportunity":
        raise InputError(
            "a backtest charges each car by its need, so it cannot play the objective "
            "opportunity; use `wattherd plan`"
        )
    if limits:
        sites = own_nodes(sessions, flags | {"station_limit_kw": None}) or []
        site_of = dict(zip(sites, sessions.site, strict=True))
        if missing := [name for name in limits if name not in site_of.values()]:
            known = ", ".join(repr(name) for name in sorted(site_of.values())[:12])
            raise InputError(f"--site-limit: there is no site {missing[0]!r}; there are {known}")
        tree = tuple(
            node.model_copy(update={"limit_kw": limits.get(site_of[node.id], every_site_kw)})
            if node.id in site_of
            else node
            for node in settings.nodes
        )
        settings = settings.model_copy(update={"nodes": tree})
    return settings, None if nodes is None else np.array(nodes, object)


def _prices(
    inputs: Inputs, settings: Settings, chosen: Sessions, choices: Choices
) -> tuple[Prices, ImbalancePrices | None]:
    """With the imbalance prices, where those are moved too."""
    portfolio = settings.portfolios[0]
    if not inputs.price_paths:
        if portfolio.follows_spot or portfolio.market != "spot" or choices.align:
            raise InputError(
                "name a file of prices with --prices, or, for --market spot, a fixed --tariff"
            )
        return replace(Prices.empty(), currency=portfolio.currency), None
    prices = inputs.prices()
    start, end = float(chosen.arrival[0]), float(chosen.departure.max())
    if choices.align:
        return _aligned(inputs, start, end, portfolio.market_timezone, choices)
    if inputs.fill_gaps:
        # Where no day was chosen, the period is what both files cover.
        start = start if inputs.first_day else max(start, float(prices.start[0]))
        end = end if inputs.last_day else min(end, float(prices.end[-1]))
        return inputs.prices(start, end) if start < end else prices, None
    return prices, None


def _aligned(
    inputs: Inputs, start: float, end: float, zone: str, choices: Choices
) -> tuple[Prices, ImbalancePrices | None]:
    if end - start > LONGEST_DAYS * DAY:
        raise _too_long()
    prices, imbalance = inputs.prices(), inputs.imbalance_prices()
    if year := choices.price_year:
        prices = prices.between(*(local_instant(date(y, 1, 1), zone) for y in (year, year + 1)))
        if not len(prices):
            raise InputError(f"there are no prices in {year}", file=inputs.price_paths[0])
    every = [prices, imbalance.short, imbalance.long] if imbalance else [prices]
    shared = max(each.start[0] for each in every), min(each.end[-1] for each in every) - 1
    first, last = (local_day(instant, zone) for instant in shared)
    which = "; of several years the latest, or --price-year" * ((last - first).days > 366)
    choices.assume(
        f"the prices of {first} to {last} are moved to the sessions' days, by weekday{which}"
    )
    prices, *moved = align_together(every, start - _ALIGNED_HISTORY_S, end + 3 * DAY, zone)
    return prices, ImbalancePrices(*moved) if moved else None


def _priced_rows(
    inputs: Inputs, chosen: Sessions, rows: Ints, prices: Prices, choices: Choices
) -> Ints:
    """Those of `rows` whose whole stay has prices. Chosen days must have prices themselves."""
    priced, timezone = _is_priced(chosen, prices), inputs.timezone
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
        choices.assume(
            f"{(~priced).sum():,} sessions ({chosen.energy_kwh[~priced].sum():,.0f} kWh) are left "
            "out, since the prices do not cover their stay"
        )
    return rows[priced]


def _snapped(instant: float, edge: float, inward: int) -> float:
    return float(edge if 0 < (edge - instant) * inward < DAY / 2 else instant)


def _is_priced(sessions: Sessions, prices: Prices) -> Bools:
    gaps = np.reshape(prices.gaps(sessions.arrival[0], sessions.departure.max()), (-1, 2))
    next_gap = np.r_[gaps[:, 0], np.inf][np.searchsorted(gaps[:, 1], sessions.arrival, "right")]
    return np.asarray(next_gap >= sessions.departure)
