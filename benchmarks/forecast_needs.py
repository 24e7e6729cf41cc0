"""Saving against shortfall when cars report neither departure nor need, with no grid limit.

python benchmarks/forecast_needs.py --sessions F --prices F --from D --to D [--risk R ...]

Each car alone takes the cheapest slots before each stage's deadline, and asks again when the next
day's prices are published. The saving per delivered kWh over charging on arrival is given as a
share of what perfect foresight saves.
"""

import time
from dataclasses import replace
from functools import cache

import click
import numpy as np

from wattherd.cli.inputs import input_options
from wattherd.cli.output import print_table
from wattherd.decisions.forecast import forecast_prices, horizon_prices, learn_habits
from wattherd.decisions.needs import Stakes, expect, learned_stages
from wattherd.domain.needs import LiveSession, Request
from wattherd.domain.settings import Settings
from wattherd.domain.time import DAY, HOUR, QUARTER_HOUR, Slots
from wattherd.forecasting.calendar import Calendar

PUBLISHED_AT_S = 13 * HOUR


def fill(kwh, room_kwh, order):
    taken = np.zeros(len(room_kwh))
    taken[order] = np.clip(kwh - np.cumsum(room_kwh[order]) + room_kwh[order], 0, room_kwh[order])
    return taken


class Market:
    def __init__(self, prices, timezone):
        self.prices, self.calendar = prices, Calendar(timezone)
        self.slots = Slots.covering(prices.start[0], prices.end[-1] + 30 * DAY)
        self.actual = prices.mean_on(self.slots)
        self.view = cache(self._view)

    def _view(self, day):
        """What is known from this day's auction until the next one's."""
        start, next_day, end = self.calendar.edges(day, 2)
        published = self.prices.between(-np.inf, end)
        forecast = forecast_prices(published, start, self.calendar.timezone, Settings().forecast)
        ahead = horizon_prices(published, forecast, Slots(start, QUARTER_HOUR, 5 * 96))
        return ahead, published, next_day + PUBLISHED_AT_S

    def room_kwh(self, start, end, until, max_kw):
        """The slots from `start` to `end`, and what each can take before `until`."""
        slots = Slots.covering(start, end)
        first = self.slots.index(slots.start)
        hours = np.diff(np.clip(slots.edges, start, min(end, until))) / HOUR
        return slice(first, first + slots.count), hours * max_kw

    def charge(self, session, expected, departure, need_kwh, max_kw, settings):
        now, kwh, cost = session.arrival, 0.0, 0.0
        while now < departure and kwh < need_kwh - 1e-6:
            ahead, published, news_at = self.view(self.calendar.day(now - PUBLISHED_AT_S))
            until = min(departure, news_at if news_at > now else now + HOUR)
            stakes = Stakes.of(ahead, published, now, settings)
            so_far = replace(session, delivered_kwh=kwh)
            for stage in learned_stages(so_far, expected, now, max_kw, settings, stakes):
                rows, room = self.room_kwh(now, stage.deadline, np.inf, max_kw)
                price = ahead.value[np.searchsorted(ahead.end, now, "right") :][: len(room)]
                planned = fill(stage.energy_kwh - kwh, room, np.argsort(price, kind="stable"))
                planned = np.minimum(planned, self.room_kwh(now, stage.deadline, until, max_kw)[1])
                taken = fill(need_kwh - kwh, planned, np.arange(len(room)))
                kwh, cost = (
                    kwh + taken.sum(),
                    cost + taken[taken > 0] @ self.actual[rows][taken > 0],
                )
                now = min(stage.deadline, until)
                if now >= until:
                    break
        return kwh, cost


@click.command()
@input_options(sessions="required", prices="required")
@click.option("--risk", "risks", type=float, multiple=True, default=[0.5])
def main(inputs, risks):
    settings, market = Settings(), Market(inputs.prices(), inputs.market_timezone)
    history, cars = inputs.session_reading.data, inputs.sessions().with_power()
    cars = cars.take(cars.departure <= market.prices.end[-1])
    calendar, habits, habits_day = Calendar(inputs.timezone), None, None
    tried = [Settings(forecast={"shortfall_risk": risk}) for risk in risks]
    bounds, outcomes, forecast_s = [], [], 0.0
    for row, (arrival, departure, kwh, max_kw) in enumerate(
        zip(cars.arrival, cars.departure, cars.energy_kwh, cars.max_kw, strict=True)
    ):
        started = time.process_time()
        if (day := calendar.day(arrival)) != habits_day:
            midnight, habits_day = calendar.edges(day, 0)[0], day
            habits = learn_habits(history, midnight, inputs.timezone, settings.forecast)
        session = LiveSession("", cars.station[row], 1, arrival, Request(), cars.user[row])
        expected = expect(session, habits, cars.site[row], settings)
        forecast_s += time.process_time() - started
        if expected is None:
            continue
        rows, room = market.room_kwh(arrival, departure, np.inf, max_kw)
        price, kwh = market.actual[rows], min(kwh, room.sum())
        orders = np.arange(len(room)), np.argsort(price)
        bounds.append([kwh, *(fill(kwh, room, order) @ price for order in orders)])
        outcomes.append(
            [market.charge(session, expected, departure, kwh, max_kw, s) for s in tried]
        )

    need_kwh = np.array(bounds)[:, 0]
    direct, oracle = np.sum(bounds, axis=0)[1:] / need_kwh.sum()
    print(f"{len(bounds):,} sessions; perfect foresight saves {1 - oracle / direct:.1%}")
    print(f"{forecast_s / len(cars) * 1e3:.2f} ms of CPU a session to learn and forecast habits")
    print_table(
        ("Risk", "Captured", "Undelivered", "Under half"),
        (
            (
                f"{risk:g}",
                f"{(direct - cost.sum() / kwh.sum()) / (direct - oracle):.1%}",
                f"{1 - kwh.sum() / need_kwh.sum():.2%}",
                f"{(kwh < need_kwh / 2).mean():.2%}",
            )
            for risk, (kwh, cost) in zip(risks, np.transpose(outcomes, (1, 2, 0)), strict=True)
        ),
    )


if __name__ == "__main__":
    main()
