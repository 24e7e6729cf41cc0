"""Checks the volumes and the prices that are reported back against the bid."""

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.errors import InputError
from wattherd.domain.positions import Bid
from wattherd.domain.series import Series
from wattherd.domain.settings.market import MarketRules
from wattherd.domain.time import Slots, to_iso
from wattherd.trading.orders import bid_slots, volumes_kw

_MOST_TIMES_THE_BID = 10
_USUAL_DIFFERENCE = 0.25
"""The share of a day's volume that curtailment or rounding may move."""
_ROUNDING_KW = 0.01
_REMEDY = 'If it is right, report it as JSON with "unlike_bid": true'


def refuse_impossible(bid: Bid, rules: MarketRules, reported_kw: Series) -> None:
    """Raise `InputError` for a volume that can only be a mistake of unit or of sign."""
    slots, kw, least_kw, most_kw = _beside(bid, reported_kw)
    if not (peak_kw := max(most_kw.max(), -least_kw.min())):
        return
    # A small bid may have been rounded up to the exchange's tick.
    too_large = np.abs(kw) > max(_MOST_TIMES_THE_BID * peak_kw, 1000 * rules.volume_tick_mw)
    sells = (kw < -_ROUNDING_KW) & (least_kw >= 0)
    buys = (kw > _ROUNDING_KW) & (most_kw < 0)
    for wrong, cause in (
        (too_large, f"the bid never exceeds {peak_kw:,.1f} kW; check the unit"),
        (sells, "the bid does not sell then; positive volumes buy"),
        (buys, "the bid sells then; negative volumes sell"),
    ):
        if wrong.any():
            slot = int(wrong.argmax())
            volume = f"the volume from {to_iso(slots.starts[slot])} is {kw[slot]:,.1f} kW"
            raise InputError(f"{volume}, but {cause}. {_REMEDY}")


def volume_doubt(bid: Bid | None, reported_kw: Series) -> str | None:
    """What is odd about a day's reported volumes, if anything."""
    if bid is None or not len(reported_kw):
        return "there is no bid for them" if reported_kw.value.any() else None
    slots, kw, least_kw, most_kw = _beside(bid, reported_kw)
    told = ~np.isnan(kw)
    allowed_kw = np.clip(kw, least_kw, most_kw)[told]
    if np.abs(kw[told] - allowed_kw).sum() <= _USUAL_DIFFERENCE * np.abs(allowed_kw).sum() + 1e-6:
        return None
    kwh, bid_kwh = kw[told].sum() * slots.hours, allowed_kw.sum() * slots.hours
    return f"they are far from the bid ({kwh:,.1f} kWh where it has {bid_kwh:,.1f})"


def price_doubt(reported: Series, published: Series, rules: MarketRules) -> str | None:
    """A position is settled at the published prices, so reported ones must agree with them."""
    if not len(reported):
        return None
    slots = Slots.covering(reported.start[0], reported.end[-1])
    theirs, ours = reported.mean_on(slots), published.mean_on(slots)
    if (differs := np.abs(theirs - ours) > rules.price_tick + 1e-9).any():
        slot = int(differs.argmax())
        return (
            f"their price from {to_iso(slots.starts[slot])} is {theirs[slot]:,.2f}, "
            f"but they are settled at the published {ours[slot]:,.2f}"
        )
    unchecked = (np.isnan(ours) & ~np.isnan(theirs)).any()
    return "no published price confirms theirs, and only that settles them" if unchecked else None


def _beside(bid: Bid, reported_kw: Series) -> tuple[Slots, Floats, Floats, Floats]:
    """By quarter-hour of the bid: the reported kW, and the least and the most that it buys."""
    own = bid_slots(bid)
    slots = Slots.covering(own.start, own.end)
    least_kw, most_kw = (
        Series.on(own, volumes_kw(bid, np.full(own.count, price))).mean_on(slots)
        for price in (np.inf, -np.inf)
    )
    return slots, reported_kw.mean_on(slots), least_kw, most_kw
