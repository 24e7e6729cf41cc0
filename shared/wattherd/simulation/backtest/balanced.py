"""The `balanced` strategy: load balancing, as sites have it today, and a naive bid."""

from datetime import timedelta

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.series import Series
from wattherd.domain.time import DAY, HOUR, Slots, local_instant
from wattherd.forecasting.calendar import Calendar
from wattherd.forecasting.days import DayTable, wall_cells
from wattherd.simulation.backtest.baselines import at_full_power, direct
from wattherd.simulation.backtest.case import Case
from wattherd.simulation.backtest.metered import StrategyLoad
from wattherd.trading.orders import clear, fixed_bid

_HISTORY_DAYS = 28
_HALF_LIFE_DAYS = 7.0
_FULL_WITHIN_KWH = 1e-9


def balanced(case: Case) -> StrategyLoad:
    """Charge on arrival, and share the headroom under each hard limit equally."""
    fuses = case.fuses
    drawn = _shared(case) if fuses else direct(case)
    if not case.bids:
        return drawn
    kw = np.bincount(drawn.slot, drawn.kwh, case.slots.count) / case.slots.hours
    return StrategyLoad(drawn.car, drawn.slot, drawn.kwh, _position_kw(case, kw))


def _shared(case: Case) -> StrategyLoad:
    cars, edges = case.cars, case.slots.edges
    lack_kwh, present = cars.energy_kwh.copy(), np.empty(0, np.int64)
    arrived = np.searchsorted(cars.arrival, edges)
    drawn: list[StrategyLoad] = []
    for slot in range(case.slots.count):
        present = np.concatenate([present, np.arange(arrived[slot], arrived[slot + 1])])
        if not len(present):
            continue
        start = np.maximum(cars.arrival[present], edges[slot])
        seconds = np.minimum(cars.departure[present], edges[slot + 1]) - start
        kwh = np.minimum(cars.max_kw[present] * seconds / HOUR, lack_kwh[present])
        for under, room_kw in case.fuses:
            here = under[present]
            kwh[here] = _levelled(kwh[here], room_kw[slot] * case.slots.hours)
        lack_kwh[present] -= kwh
        drawn.append(StrategyLoad(present, np.full(len(present), slot), kwh))
        stays = cars.departure[present] > edges[slot + 1]
        present = present[stays & (lack_kwh[present] > _FULL_WITHIN_KWH)]
    return StrategyLoad.join(drawn)


def _levelled(wanted: Floats, headroom: float) -> Floats:
    """Each gets the same, or what it wants if that is less."""
    if wanted.sum() <= headroom:
        return wanted
    rising = np.sort(wanted)
    level = (headroom - np.cumsum(rising) + rising) / np.arange(len(rising), 0, -1)
    return np.asarray(np.minimum(wanted, level.max()))


def _position_kw(case: Case, played_kw: Floats) -> Series:
    """Each day's bid is the mean load of the similar days that were over at its gate."""
    portfolio, slots = case.portfolio, case.slots
    calendar = Calendar(case.settings.timezone, case.settings.forecast.holidays)
    past = Slots.covering(slots.start - (_HISTORY_DAYS + 3) * DAY, slots.end, slots.step_s)
    kw = _before_kw(case, past)
    kw[-slots.count :] += played_kw
    load_kw = Series.on(past, kw).between(case.sessions.arrival[0], np.inf)

    first = local_instant(case.first_day, calendar.timezone)
    end = local_instant(case.last_day + timedelta(days=1), calendar.timezone)
    position_kw, day = Series.empty(), portfolio.delivery_day(first)
    while (delivery := portfolio.delivery_slots(day)).start < end:
        known = calendar.day(portfolio.bid_time(day)) - 1
        table = DayTable.of(load_kw, calendar, known, _HISTORY_DAYS)
        quarters = Slots.covering(delivery.start, delivery.end)
        mean_kw = _mean_kw(table, calendar, quarters)
        mean_kw[(quarters.starts < first) | (quarters.starts >= end)] = 0.0
        bid = fixed_bid(portfolio, day, Series.on(quarters, mean_kw).mean_on(delivery))
        position_kw = position_kw.overlaid(clear(bid, case.prices) or Series.empty())
        day += timedelta(days=1)
    return position_kw


def _mean_kw(table: DayTable, calendar: Calendar, quarters: Slots) -> Floats:
    if not table.known.any():
        return np.zeros(quarters.count)
    first, last = calendar.day(quarters.start), calendar.day(quarters.end - 1)
    weights = [table.similar(day, calendar, _HALF_LIFE_DAYS) for day in range(first, last + 1)]
    days = [np.average(table.values[table.known], 0, each[table.known]) for each in weights]
    return np.asarray(np.concatenate(days)[wall_cells(quarters, calendar, first)])


def _before_kw(case: Case, slots: Slots) -> Floats:
    """The load of the sessions before those that are played, charged on arrival."""
    every = case.sessions
    cars = every.take(slice(int(np.searchsorted(every.arrival, slots.start)), case.played[0]))
    drawn = at_full_power(cars, slots, cars.arrival)
    kw = np.bincount(drawn.slot, drawn.kwh, slots.count)[: slots.count] / slots.hours
    limit_kw = case.area.root.limit_kw
    return np.asarray(kw if limit_kw is None else np.minimum(kw, limit_kw), np.float64)
