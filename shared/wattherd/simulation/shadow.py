"""What steering would have made of the sessions that were only metered.

Plans made in shadow mode cannot be scored: nobody follows them, so each car is full before its
cheap hours come. The same decisions are replayed instead, with only what was known at each moment.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wattherd.domain.errors import InputError
from wattherd.domain.grid import Area
from wattherd.domain.series import Prices, Series
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.domain.time import Slots
from wattherd.files.gaps import describe_gaps
from wattherd.settlement.billing.arrival import shown_kw
from wattherd.settlement.metering import MeterLog
from wattherd.simulation.backtest.case import Case, Needs
from wattherd.simulation.backtest.costs import StrategyCosts, settle
from wattherd.simulation.backtest.metered import StrategyLoad
from wattherd.simulation.backtest.steering import steer


@dataclass(frozen=True, eq=False)
class Shadowed:
    """One area, as it was metered and as it would have been steered."""

    area: str
    slots: Slots
    metered: StrategyCosts
    steered: StrategyCosts
    notes: tuple[str, ...]

    @property
    def saving(self) -> float:
        """On the energy that steering delivers. What it leaves undelivered saves nothing."""
        per_mwh = self.steered.saving_per_mwh(self.metered) or 0.0
        return per_mwh * float(self.steered.delivered_kwh.sum()) / 1000


def shadow_area(
    settings: Settings,
    area: Area,
    logs: Sequence[MeterLog],
    history: Sessions,
    prices: Prices,
    base_load_kw: Series,
    needs: Needs = "learned",
) -> Shadowed:
    """`logs` are finished sessions that took energy. Both accounts are priced by one rule."""
    logs = sorted(logs, key=lambda log: log.first)
    ids, product_of = (
        [log.session for log in logs],
        dict(zip(history.id, history.product, strict=True)),
    )
    played = Sessions.of(
        [log.first for log in logs],
        [log.last for log in logs],
        [log.imported.total_kwh for log in logs],
        id=ids,
        max_kw=[shown_kw(log) for log in logs],
        user=[log.user for log in logs],
        site=[log.node for log in logs],
        station=[log.charger for log in logs],
        product=[product_of.get(id, "") for id in ids],
    )
    every = Sessions.join([played, history.take(~np.isin(history.id, ids))])
    order = np.argsort(every.arrival, kind="stable")
    alone = {
        "portfolios": (settings.portfolio_of(area),),
        "nodes": tuple(area.nodes.values()),
        "chargers": tuple(area.chargers.values()),
    }
    case = Case.of(
        settings.model_copy(update=alone),
        every.take(order),
        prices,
        played=np.flatnonzero(order < len(logs)),
        needs=needs,
    )
    case = replace(case, base_load_kw=base_load_kw or None)
    gaps = prices.gaps(played.arrival.min(), played.departure.max())
    if gaps and (case.bids or case.portfolio.follows_spot):
        raise InputError(
            f"there are no prices for part of these sessions: {describe_gaps(gaps)}. "
            "Add them with `wattherd import --prices`, or choose other days"
        )
    steered = steer(case)
    drawn = _as_metered(logs, case.slots), steered
    before, after = (settle(case, each) for each in drawn)
    return Shadowed(area.id, case.slots, before, after, steered.notes)


def _as_metered(logs: Sequence[MeterLog], slots: Slots) -> StrategyLoad:
    parts = []
    for car, log in enumerate(logs):
        stay = Slots.covering(log.first, log.last, slots.step_s)
        slot = slots.index(stay.start) + np.arange(stay.count)
        parts.append(StrategyLoad(np.full(stay.count, car), slot, log.imported.on(stay)))
    return StrategyLoad.join(parts)
