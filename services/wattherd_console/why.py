"""Why a car is charging or waiting now, in words."""

import numpy as np

from wattherd.app.area.cars import CarNow
from wattherd.app.area.live import LiveSnapshot
from wattherd.app.needs.risk import is_stated
from wattherd.domain.series import Prices
from wattherd.domain.time import DAY, to_datetime

_WORDS = {
    "boost": "Charging at full power, as asked.",
    "plan": "Charging as planned.",
    "discharge": "Giving energy back to the grid, as the driver has allowed.",
    "no-plan": "Charging at once, since no plan covers it yet.",
    "probe": "Charging briefly, to learn its phases and its power.",
    "top-up": "It has the energy that we expected it to need, and gets any spare capacity.",
    "waiting": "Waiting for its planned time.",
    "never-pause": "Held at its least current, because this charger must not pause.",
    "done": "It has the energy that was asked for.",
    "full": "The car takes no more: it is full, or on a timer of its own.",
    "asleep": "The car has taken nothing since a pause. Wake it, or plug it in again.",
    "not-drawing": "The car takes nothing, though power is on offer.",
    "stopped": "Stopped on request.",
    "limit": "Held back by a grid limit. The most urgent cars go first.",
    "out-of-reach": "The charger is faulted, removed or does not answer, so it cannot be steered.",
    "unsteered": "Not steered just now. The charger keeps its last command, and then its fallback.",
    "starting": "Just plugged in, and waiting for its first command.",
    "shadow": "Not steered: Wattherd only watches, in shadow mode.",
    "unheard": "Its charger has moved on without reporting the end of this session.",
    "ended": "Unplugged.",
}
_CLEARLY_CHEAPER = 0.02


def words(reason: str) -> str:
    return _WORDS.get(reason, reason)


def reason_of(car: CarNow, *, shadow: bool) -> str:
    if not car.reachable:
        return "out-of-reach"
    if car.session.request.stopped and not shadow:
        return "stopped"
    if not (car.steered or shadow or car.status == "ready"):
        return "unsteered"
    if car.status == "not-drawing" and not car.session.full:
        return "not-drawing"
    if car.setpoint is None:
        return "shadow" if shadow else "starting"
    return car.setpoint.reason


def next_start(car: CarNow, state: LiveSnapshot) -> float | None:
    """When the plan next has it charging, after the present slot."""
    if not (state.in_force and state.in_force.knows(car.session)):
        return None
    plan = state.in_force.plan
    kw = plan.kw_on([car.session.id], plan.slots)[0]
    later = np.flatnonzero((kw > 0.01) & (plan.slots.starts > state.now))
    return float(plan.slots.starts[later[0]]) if len(later) else None


def explain(reason: str, car: CarNow, state: LiveSnapshot, prices: Prices | None) -> str:
    """It speaks of price only where the prices bear it out."""

    def clock(instant: float) -> str:
        form = "%H:%M" if instant - state.now < DAY / 1.2 else "%a %H:%M"
        return to_datetime(instant, state.area.timezone).strftime(form)

    def price(instant: float) -> float:
        part = prices.between(instant, instant + 1).value if prices else np.empty(0)
        return float(part[0]) if len(part) else np.nan

    price_now, deadline = price(state.now), car.need.deadline
    start = next_start(car, state) if reason == "waiting" else None
    if reason == "waiting" and car.risk:
        later = start and f"Waiting until {clock(start)}, and will then get as much as it can."
        return later or "Waiting, with no power planned for it."
    if start:
        if (saved := price_now - price(start)) > _CLEARLY_CHEAPER * abs(price_now):
            less = f"{saved / price_now:.0%} less" if saved < price_now else "less"
            return f"Waiting until {clock(start)}, when power costs {less}."
        rest = "; there is time to finish" if car.status == "on-track" else ""
        return f"Waiting for its turn at {clock(start)}{rest}."
    if reason == "plan":
        if car.risk or deadline <= state.now:
            return "Charging to get as much as it can."
        if car.need.hurries(car.session.delivered_kwh):
            if car.need.at_once_kwh < car.need.energy_kwh or is_stated(car.need):
                return f"Charging at once until it has {car.need.at_once_kwh:g} kWh."
            return "Charging at once, since too little is known of its need to let it wait."
        ahead = prices.between(state.now, deadline).value if prices else np.empty(0)
        if len(ahead) > 1 and price_now < np.median(ahead):
            return f"Charging now, in one of the cheaper hours before {clock(deadline)}."
        sure = car.status == "on-track"
        aim = f"to be ready by {clock(deadline)}" if sure else "going by an estimate of its need"
        return f"Charging now, {aim}."
    return words(reason)
