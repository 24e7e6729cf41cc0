"""What a connected car needs where its driver has not said, from learned habits.

expected = expect(session, habits, site, settings)            # once, at plug-in
cost = ShortfallCost.of(horizon, published, now, settings)    # once a re-plan
need = learned_need(session, expected, now, max_kw, settings, cost)
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from wattherd.app.needs.battery import need_by_soc
from wattherd.domain.arrays import Floats
from wattherd.domain.needs import LiveSession, Need, Request, resolve_need
from wattherd.domain.series import Series
from wattherd.domain.settings import Settings
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import DAY, HOUR, MINUTE, QUARTER_HOUR, Slots
from wattherd.forecasting.habits import DriverForecast, Habits, driver_key
from wattherd.forecasting.waiting import best_slots, stage_ends

_LOOK_AHEAD_S = 40 * HOUR
USUAL_PRICE_DAYS = 60
_LOSS_IN_SWINGS = 11.5
_LEAST_LOSS_IN_PRICES = 1.15
_CAUTION_WITH_POSITION = 1.3
"""Cars also wait to follow a position. This keeps the risk about the same as at spot prices."""
_PLANNED_ENERGY_LEVEL = 0.97
_FIRST_STAGE_LEVEL = 0.6
"""About the mean. Asking for all that a car might take would overstate the fleet's load."""
_DEADLINE_ENERGY_LEVEL = 0.9
_DEPARTURE_LEVEL_AT_FULL_RISK = 0.3


@dataclass(frozen=True, eq=False)
class ShortfallCost:
    """What waiting can gain and lose, for every car in one re-plan."""

    slots: Slots
    premium_per_mwh: Floats
    """Each slot's price, less the mean of the next 24 hours."""
    loss_per_mwh: float
    """The cost that is put on energy that a car leaves without."""

    @classmethod
    def of(
        cls,
        ahead: Series,
        past: Series,
        now: float,
        settings: Settings,
        portfolio: Portfolio | None = None,
        shortage: Series | None = None,
    ) -> "ShortfallCost":
        """`ahead` has spot prices for 40 hours or so, and `past` for 60 days, where known.

        What counts is what plans answer to: the tariff of `portfolio`, by default the first.
        `shortage` is the last plan's: imbalance makes a slot dearer or cheaper.
        """
        slots = Slots.covering(now, now + _LOOK_AHEAD_S)
        spot, portfolio = ahead.mean_on(slots), portfolio or settings.portfolios[0]
        price = portfolio.prices_on(slots, settings.timezone, spot).imported
        known = price[~np.isnan(price)]
        if not len(known):
            return cls(slots, np.zeros(slots.count), 1.0)
        seen = past.between(now - USUAL_PRICE_DAYS * DAY, now)
        plain = np.array_equal(price, spot, equal_nan=True)
        if not plain or not len(seen) or seen.end[-1] - seen.start[0] < DAY:
            seen = Series.on(slots, price)
        risk = max(settings.forecast.shortfall_risk, 1e-9)
        premium = np.nan_to_num(price, nan=known.max()) - known[: DAY // QUARTER_HOUR].mean()
        if shortage is not None:
            side = np.nan_to_num(shortage.mean_on(slots))
            premium += side * portfolio.imbalance.spread * np.abs(np.nan_to_num(spot))
        caution = _CAUTION_WITH_POSITION if portfolio.market == "day-ahead" else 1.0
        return cls(slots, premium, caution * _even_loss_per_mwh(seen) * (1 - risk) / risk)


def _even_loss_per_mwh(prices: Series) -> float:
    """The cost of undelivered energy at a `shortfall_risk` of 0.5.

    It follows how far prices swing within a day, so that one setting takes about the same risk in
    any market, currency and year. Its floor keeps cars from waiting for next to nothing.
    """
    day = ((prices.start - prices.start[0]) // DAY).astype(np.int64)
    means = np.bincount(day, prices.value) / np.maximum(np.bincount(day), 1)
    swing, level = np.abs(prices.value - means[day]).mean(), np.abs(prices.value).mean()
    return float(max(_LOSS_IN_SWINGS * swing, _LEAST_LOSS_IN_PRICES * level, 1e-3))


def expect(
    session: LiveSession, habits: Habits | None, site: str, settings: Settings
) -> DriverForecast | None:
    """The session as it looked at plug-in; None if its area has no history. `site` is its node."""
    if not habits:
        return None
    driver = driver_key(session.user, session.charger)
    return habits.forecast(session.arrival, driver, site, settings.needs)


def learned_need(
    session: LiveSession,
    expected: DriverForecast | None,
    now: float,
    max_kw: float,
    settings: Settings,
    shortfall_cost: ShortfallCost | None = None,
) -> Need:
    """The need to plan for now: the first of `learned_stages`. Ask again at its deadline."""
    return learned_stages(session, expected, now, max_kw, settings, shortfall_cost)[0]


def learned_stages(
    session: LiveSession,
    expected: DriverForecast | None,
    now: float,
    max_kw: float,
    settings: Settings,
    shortfall_cost: ShortfallCost | None = None,
) -> list[Need]:
    """Rising energies by successive deadlines. Whatever the driver stated stands, as one stage.

    With `shortfall_cost`, the deadlines weigh prices against the chance that the car has left.
    Without, as for a bid, there is one stage: the median energy, by an early departure.
    """
    request, defaults = session.request, settings.needs
    by_soc = need_by_soc(session, max_kw) if request.stated_kwh is None else None
    if by_soc is not None:
        defaults = defaults.model_copy(update={"energy_kwh": by_soc.energy_kwh})
    stated = resolve_need(request, session.arrival, settings.products, defaults)
    energy_is_known = by_soc.battery_is_known if by_soc else stated.energy_is_stated

    if energy_is_known and stated.source != "default":
        stages, may_wait = [stated], True
    elif expected is not None and expected.has_history and (energy_is_known or not by_soc):
        expected = expected.needing(stated.energy_kwh) if energy_is_known else expected
        known_kwh = stated.energy_kwh if energy_is_known else None
        stages = _by_habit(
            session, stated, known_kwh, expected, now, max_kw, settings, shortfall_cost
        )
        may_wait = True
    else:
        # With no history, only the operator's word stands in for the driver's.
        told = settings.needs.model_fields_set
        knows_energy = energy_is_known or (not by_soc and "energy_kwh" in told)
        knows_time = stated.source == "driver" or "stay_hours" in told
        stages, may_wait = [stated], stated.source == "product" or (knows_energy and knows_time)
    at_once_kwh = defaults.at_once_kwh if may_wait else math.inf
    if not at_once_kwh:
        return stages
    return [replace(each, at_once_kwh=min(at_once_kwh, each.energy_kwh)) for each in stages]


def _by_habit(
    session: LiveSession,
    stated: Need,
    known_kwh: float | None,
    expected: DriverForecast,
    now: float,
    max_kw: float,
    settings: Settings,
    shortfall_cost: ShortfallCost | None,
) -> list[Need]:
    request, delivered_kwh = session.request, max(session.delivered_kwh, 0.0)
    expected = expected.given(now, delivered_kwh)

    def energy_kwh(level: float) -> float:
        if known_kwh is not None:
            return known_kwh
        guess_kwh = min(expected.energy_kwh.quantile(level), _headroom_kwh(request))
        return delivered_kwh if session.full else max(guess_kwh, delivered_kwh)

    if stated.source == "driver":
        return [
            replace(
                stated, energy_kwh=energy_kwh(_DEADLINE_ENERGY_LEVEL if shortfall_cost else 0.5)
            )
        ]
    if stated.source == "product":
        usual = settings.needs.model_copy(update={"energy_kwh": energy_kwh(0.5)})
        return [resolve_need(request, session.arrival, settings.products, usual)]

    def need(kwh: float, deadline: float) -> Need:
        return Need(kwh, session.arrival, deadline, "habit", stated.energy_is_stated)

    risk = settings.forecast.shortfall_risk
    total_kwh = energy_kwh(_PLANNED_ENERGY_LEVEL if shortfall_cost else 0.5)
    at_once = now + max(total_kwh - delivered_kwh, 0.0) / max(max_kw, 1e-3) * HOUR
    if shortfall_cost is None or not risk or not now < at_once < now + _LOOK_AHEAD_S / 2:
        leaves = expected.departure.quantile(risk * _DEPARTURE_LEVEL_AT_FULL_RISK)
        return [need(total_kwh, max(leaves, at_once))]
    likely_kwh = energy_kwh(_FIRST_STAGE_LEVEL)
    stages = _stages(expected, now, (delivered_kwh, likely_kwh, total_kwh), max_kw, shortfall_cost)
    # Plans finish this long before a deadline, and should finish with the slots chosen here.
    margin_s = settings.planning.margin_minutes * MINUTE
    if known_kwh is not None:
        return [need(total_kwh, max(stages[-1][1], at_once) + margin_s)]
    return [need(kwh, done_at + margin_s) for kwh, done_at in stages]


def _stages(
    expected: DriverForecast,
    now: float,
    energies_kwh: tuple[float, float, float],
    max_kw: float,
    shortfall_cost: ShortfallCost,
) -> list[tuple[float, float]]:
    """The energy since plug-in, and the end, of each stage.

    `energies_kwh` are what the car has, what it is likely to need, and the most that is planned.
    """
    delivered_kwh, likely_kwh, total_kwh = energies_kwh
    first = min(max(shortfall_cost.slots.index(now), 0), shortfall_cost.slots.count - 1)
    edges, premium = (
        np.maximum(shortfall_cost.slots.edges[first:], now),
        shortfall_cost.premium_per_mwh[first:],
    )
    slot_kwh = max_kw * shortfall_cost.slots.hours
    count = min(math.ceil((total_kwh - delivered_kwh) / slot_kwh), len(premium))
    steps_kwh = delivered_kwh + slot_kwh * np.arange(count + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    slots = best_slots(
        expected.joint, steps_kwh, now, middles, premium, shortfall_cost.loss_per_mwh
    )
    reached_kwh = delivered_kwh + np.cumsum(np.diff(edges)[slots]) / HOUR * max_kw
    likely = min(int(np.searchsorted(reached_kwh, likely_kwh - slot_kwh / 2)) + 1, len(slots))
    return [
        (min(float(reached_kwh[done - 1]), total_kwh), float(edges[slots[done - 1] + 1]))
        for done in sorted({likely, *stage_ends(slots, premium)})
    ]


def _headroom_kwh(request: Request) -> float:
    return math.inf if request.battery_kwh is None else request.battery_kwh
