"""A portfolio's position: derived from prices or reported, and shared among its areas."""

import logging
from collections.abc import Callable
from dataclasses import replace
from datetime import date, timedelta

import numpy as np

from wattherd.app.bid.portfolio import PortfolioInputs
from wattherd.app.ports import MarketWriter, Store
from wattherd.domain.errors import InputError
from wattherd.domain.positions import Cleared, PositionSource
from wattherd.domain.series import Series
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import QUARTER_HOUR, Slots, local_day
from wattherd.messaging.message import Message, announcement
from wattherd.messaging.payloads import SETTLE_DAYS
from wattherd.trading.cleared import price_doubt, refuse_impossible, volume_doubt
from wattherd.trading.orders import clear

log = logging.getLogger(__name__)


class Positions:
    def __init__(
        self,
        store: Store,
        portfolio: Portfolio,
        writer: MarketWriter,
        publish: Callable[[Message], None],
    ) -> None:
        self._store, self._portfolio = store, portfolio
        self._writer, self._publish = writer, publish
        self._areas: list[str] = []
        self.has_changed = True
        """Since it was last shared."""

    def take_cleared(self, cleared: Cleared, now: float) -> None:
        """Reported volumes replace, interval by interval, whatever was known before."""
        reported, portfolio = cleared.position_kw(), self._portfolio
        if (np.r_[reported.start, reported.end] % QUARTER_HOUR).any():
            raise InputError("intervals must start and end on quarter-hours")
        today = portfolio.delivery_day(now)
        days = _days(reported, portfolio.market_timezone)
        if (days[-1] - today).days > 1 or (today - days[0]).days >= SETTLE_DAYS:
            raise InputError(
                f"volumes must lie between {SETTLE_DAYS} days ago and the end of tomorrow"
            )
        for day in () if cleared.unlike_bid else days:
            if bid := self._store.market.bid(portfolio.id, day):
                refuse_impossible(bid, portfolio.rules_on(day), reported)
        self._hold("reported", reported, now)
        self._hold("priced", cleared.prices(), now)
        for day in days:
            for doubt in doubts(self._store, portfolio, day):
                facts = {"portfolio": portfolio.id, "day": str(day), "cause": doubt}
                log.warning("cleared volumes are in doubt", extra=facts)

    def derive(self, now: float) -> None:
        """The position that the published prices give the bids."""
        id, position_kw = self._portfolio.id, Series.empty()
        today = self._portfolio.delivery_day(now)
        for day in (today + timedelta(days=n) for n in range(-7, 2)):
            bid = self._store.market.bid(id, day)
            # An exchange has no use for a late order, but a balance party takes a late nomination.
            if bid and not (bid.fallback == "missed-gate" and bid.unit == "MW"):
                prices = self._store.prices.get(id, bid.curves[0].start, bid.curves[-1].end)
                position_kw = position_kw.overlaid(clear(bid, prices) or Series.empty())
        if len(position_kw):
            self._hold("derived", position_kw, now)

    def share(self, inputs: PortfolioInputs, position_kw: Series, now: float) -> None:
        """A lone area has the whole position. Several are rebalanced at every call."""
        areas, moved = [area.id for area in inputs.areas()], []
        # Shares are stored with their areas, so the portfolio's lease is checked apart.
        if not len(position_kw) and self.has_changed:
            self._writer.check_lease()
            moved = self._store.market.drop_shares(areas)
        elif len(position_kw) and (self.has_changed or len(areas) > 1 or areas != self._areas):
            slots, shares_kw = inputs.shares(now, position_kw)
            self._writer.check_lease()
            moved = self._store.market.put_shares(slots, shares_kw)
        for area in moved:
            self._publish(announcement("areas", area, "share", now))
        self.has_changed, self._areas = False, areas

    def _hold(self, source: PositionSource, news: Series, now: float) -> None:
        """Lay `news` over the settled days that it touches. A NaN in it leaves a gap."""
        portfolio, covered = self._portfolio, replace(news, value=np.zeros(len(news)))
        for day in _days(news, portfolio.timezone):
            slots = Slots.of_day(day, portfolio.timezone)
            before = self._store.market.day_position(portfolio.id, day, (source,)).mean_on(slots)
            after = np.where(np.isnan(covered.mean_on(slots)), before, news.mean_on(slots))
            if not np.array_equal(before, after, equal_nan=True):
                self._writer.put_position(day, source, Series.on(slots, after))
                if source != "priced":
                    self._publish(announcement("portfolios", portfolio.id, "position", now))
                    self.has_changed = True


def doubts(store: Store, portfolio: Portfolio, day: date) -> list[str]:
    """What is odd about the volumes that were reported for a delivery day."""
    slots = portfolio.delivery_slots(day)
    reported_kw = store.market.position(portfolio, slots.start, slots.end, ("reported",))
    if not len(reported_kw):
        return []
    priced = store.market.position(portfolio, slots.start, slots.end, ("priced",))
    published = store.prices.get(portfolio.id, slots.start, slots.end)
    found = (
        volume_doubt(store.market.bid(portfolio.id, day), reported_kw),
        price_doubt(priced, published, portfolio.rules_on(day)),
    )
    return [doubt for doubt in found if doubt]


def _days(series: Series, timezone: str) -> list[date]:
    first, last = local_day(series.start[0], timezone), local_day(series.end[-1] - 1, timezone)
    return [first + timedelta(days=n) for n in range((last - first).days + 1)]
