"""One portfolio's day in the market."""

import logging
import math
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from wattherd.app.bid.doubts import doubts
from wattherd.domain.errors import InputError
from wattherd.domain.ids import escape
from wattherd.domain.positions import Bid, Cleared, PositionSource
from wattherd.domain.series import Series
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import DAY, MINUTE, QUARTER_HOUR, Slots, local_day
from wattherd.files.bids import read_cleared, write_bid
from wattherd.files.source import is_data_file
from wattherd.forecasting.fleet import LONGEST_SILENCE_DAYS
from wattherd.messaging import topics
from wattherd.messaging.message import Message, announcement
from wattherd.runtime.service import Context
from wattherd.storage.redis.fleet import RedisFleetStore
from wattherd.storage.redis.leases import LeaseLostError, Leases
from wattherd.storage.redis.market import (
    KEEP_DAYS,
    bid_field,
    market_key,
    position_field,
    warning_field,
)
from wattherd.trading.cleared import refuse_impossible
from wattherd.trading.orders import clear, revise
from wattherd_optimizer.bidding_inputs import PortfolioInputs
from wattherd_optimizer.bidding_metrics import BiddingMetrics

log = logging.getLogger(__name__)

_RETRY_S = 2 * MINUTE
_LOOK_IN_FOLDER_S = 30.0


class Bidder:
    """What it remembers only saves work, so a new desk carries on where another stopped."""

    def __init__(
        self,
        context: Context,
        portfolio: Portfolio,
        fleet: RedisFleetStore,
        leases: Leases,
        metrics: BiddingMetrics,
    ) -> None:
        self._portfolio, self._leases, self._metrics = portfolio, leases, metrics
        self._store = context.store
        self._market, self._prices = context.store.market, context.store.prices
        self._inputs = PortfolioInputs(context, portfolio, fleet)
        self._outbox: list[Message] = []
        self._today = date.min
        self._bid: Bid | None = None
        """Tomorrow's."""
        self._unwritten: Bid | None = None
        self._tried_at = self._looked_at = -math.inf
        self._prices_version = -1
        self._shared_in: float | None = None
        """The quarter-hour of the latest shares; None when the position has changed since."""
        self._areas: list[str] = []
        self._files_read: dict[Path, tuple[int, int]] = {}
        self._files_refused: dict[Path, str] = {}

    def step(self, now: float) -> None:
        today = self._portfolio.delivery_day(now)
        if today != self._today:
            self._begin(today)
        self._bid_if_due(today + timedelta(days=1), now)
        if now - self._looked_at >= _LOOK_IN_FOLDER_S and (
            folder := self._portfolio.bidding.folder
        ):
            self._write_files(folder / "out")
            self._read_files(folder / "in", now)
            self._looked_at = now
        if (version := self._prices.version(self._portfolio.id)) != self._prices_version:
            self._derive_positions(now)
            self._prices_version = version
        if now // QUARTER_HOUR != self._shared_in:
            self._share(now)

    def take_outbox(self) -> list[Message]:
        outbox, self._outbox = self._outbox, []
        return outbox

    def take_cleared(self, cleared: Cleared, now: float) -> None:
        """Reported volumes replace, interval by interval, whatever was known before."""
        reported, portfolio = cleared.position_kw(), self._portfolio
        if (np.r_[reported.start, reported.end] % QUARTER_HOUR).any():
            raise InputError("intervals must start and end on quarter-hours")
        today = portfolio.delivery_day(now)
        days = _days(reported, portfolio.market_timezone)
        if (days[-1] - today).days > 1 or (today - days[0]).days >= KEEP_DAYS:
            raise InputError(
                f"volumes must lie between {KEEP_DAYS} days ago and the end of tomorrow"
            )
        for day in () if cleared.unlike_bid else days:
            if bid := self._market.bid(portfolio.id, day):
                refuse_impossible(bid, portfolio.rules_on(day), reported)
        self._hold("reported", reported, now)
        self._hold("priced", cleared.prices(), now)
        self._clear_refusal(now)
        for day in days:
            for doubt in doubts(self._store, portfolio, day):
                facts = {"portfolio": portfolio.id, "day": str(day), "cause": doubt}
                log.warning("cleared volumes are in doubt", extra=facts)

    def note_refusal(self, cause: str, now: float) -> None:
        """The console shows it until the end of tomorrow, or until a report is taken."""
        field = warning_field("refused", self._portfolio.delivery_day(now))
        self._write({field: cause[:500].encode(errors="replace")})

    def _clear_refusal(self, now: float) -> None:
        """A refused file stays on show until it is mended or removed."""
        today = self._portfolio.delivery_day(now)
        self._write({}, [warning_field("refused", today - timedelta(days=n)) for n in (0, 1)])
        if self._files_refused:
            self.note_refusal("; ".join(self._files_refused.values()), now)

    def _begin(self, today: date) -> None:
        id, tomorrow = self._portfolio.id, today + timedelta(days=1)
        self._write({}, self._market.expired(id, today))
        self._bid = self._market.bid(id, tomorrow)
        if self._bid:
            # Whoever stored it may have died before sending it.
            self._send(self._bid)
        self._measure()
        self._metrics.gate.labels(id).set(self._portfolio.gate_closure(tomorrow))
        self._today = today

    def _bid_if_due(self, day: date, now: float) -> None:
        """A safe bid is improved on for as long as the gate is open."""
        portfolio, sent = self._portfolio, self._bid
        if sent is None:
            due = now >= portfolio.bid_time(day)
        else:
            due = bool(
                sent.fallback
            ) and self._tried_at + _RETRY_S <= now <= portfolio.gate_closure(day)
        if not due:
            return
        with self._metrics.duration.time():
            bid = revise(sent, self._inputs.bid(day, now))
        self._tried_at = now
        if bid == sent:
            return
        self._write(bid_field(bid) | self._stale_history(day, now))
        self._bid, self._prices_version = bid, -1
        self._send(bid)
        self._measure()
        facts = {"portfolio": portfolio.id, "day": str(day), "revision": bid.revision}
        if bid.fallback:
            self._metrics.fallbacks.labels(portfolio.id, bid.fallback).inc()
            log.warning("made a safe bid", extra=facts | {"cause": bid.fallback})
        else:
            log.info("made a bid", extra=facts)

    def _stale_history(self, day: date, now: float) -> dict[str, bytes]:
        if (days := self._inputs.silent_days(now)) <= LONGEST_SILENCE_DAYS:
            return {}
        cause = f"no session has been seen for {days:.0f} days"
        log.warning("the bid expects few cars", extra={"day": str(day), "cause": cause})
        return {warning_field("history", day): cause.encode()}

    def _send(self, bid: Bid) -> None:
        topic = topics.topic("portfolios", bid.portfolio, "bid")
        self._outbox.append(Message(topic, bid.model_dump_json().encode(), retain=True))
        self._unwritten, self._looked_at = bid, -math.inf

    def _measure(self) -> None:
        id, bid = self._portfolio.id, self._bid
        self._metrics.revision.labels(id).set(bid.revision if bid else 0)
        self._metrics.is_fallback.labels(id).set(bool(bid and bid.fallback))

    def _write_files(self, folder: Path) -> None:
        if bid := self._unwritten:
            try:
                for suffix in ("csv", "json"):
                    write_bid(folder / f"{escape(bid.id)}-r{bid.revision}.{suffix}", bid)
                self._unwritten = None
            except OSError as error:
                self._metrics.file_failures.inc()
                log.error("the bid could not be written", extra={"cause": str(error)})

    def _read_files(self, folder: Path, now: float) -> None:
        """Oldest first, so that the newest has the last word after a restart too."""
        try:
            files = [p for p in folder.iterdir() if is_data_file(p.name) and p.is_file()]
            stamps = {p: (stat.st_mtime_ns, stat.st_size) for p in files if (stat := p.stat())}
        except OSError:
            return
        if changed := [p for p in self._files_refused if stamps.get(p) != self._files_read.get(p)]:
            self._files_refused = {p: c for p, c in self._files_refused.items() if p not in changed}
            self._clear_refusal(now)
        for path in sorted(stamps, key=lambda path: (stamps[path], path)):
            if self._files_read.get(path) != stamps[path]:
                try:
                    cleared = read_cleared(path)
                    if cleared.volumes[-1].end > now - (KEEP_DAYS - 2) * DAY:
                        self.take_cleared(cleared, now)
                except InputError as error:
                    self._metrics.refused.inc()
                    facts = {"file": str(path), "line": error.line, "cause": error.cause}
                    log.error("cleared volumes were refused", extra=facts)
                    self._files_refused[path] = f"{path.name}: {error.cause}"
                    self._clear_refusal(now)
        self._files_read = stamps

    def _derive_positions(self, now: float) -> None:
        id, position_kw = self._portfolio.id, Series.empty()
        for day in (self._today + timedelta(days=n) for n in range(-7, 2)):
            bid = self._market.bid(id, day)
            # An exchange has no use for a late order, but a balance party takes a late nomination.
            if bid and not (bid.fallback == "missed-gate" and bid.unit == "MW"):
                prices = self._prices.get(id, bid.curves[0].start, bid.curves[-1].end)
                position_kw = position_kw.overlaid(clear(bid, prices) or Series.empty())
        if len(position_kw):
            self._hold("derived", position_kw, now)

    def _hold(self, source: PositionSource, news: Series, now: float) -> None:
        """Lay `news` over the settled days that it touches. A NaN in it leaves a gap."""
        portfolio, covered = self._portfolio, replace(news, value=np.zeros(len(news)))
        for day in _days(news, portfolio.timezone):
            slots = Slots.of_day(day, portfolio.timezone)
            before = self._market.day_position(portfolio.id, day, (source,)).mean_on(slots)
            after = np.where(np.isnan(covered.mean_on(slots)), before, news.mean_on(slots))
            if not np.array_equal(before, after, equal_nan=True):
                self._write(position_field(portfolio, day, source, Series.on(slots, after)))
                if source != "priced":
                    self._outbox.append(announcement("portfolios", portfolio.id, "position", now))
                    self._shared_in = None

    def _share(self, now: float) -> None:
        """A lone area has the whole position. Several are rebalanced every quarter-hour."""
        portfolio = self._portfolio
        position_kw = self._market.position(portfolio, now, now + 2 * DAY)
        kw = position_kw.mean_on(Slots.covering(now, now + 1))[0]
        self._metrics.position.labels(portfolio.id).set(kw * 1000)
        areas = [area.id for area in self._inputs.areas()]
        if not len(position_kw) and self._shared_in is None:
            # All that was held may just have been withdrawn.
            self._write({})
            moved = self._market.drop_shares(areas)
            self._outbox += [announcement("areas", area, "share", now) for area in moved]
        if len(position_kw) and (self._shared_in is None or len(areas) > 1 or areas != self._areas):
            slots, shares_kw = self._inputs.shares(now, position_kw)
            self._write({})  # Shares live with their areas, so the lease is checked apart.
            moved = self._market.put_shares(slots, shares_kw)
            self._outbox += [announcement("areas", area, "share", now) for area in moved]
        self._shared_in, self._areas = now // QUARTER_HOUR, areas

    def _write(self, fields: dict[str, bytes], remove: list[str] | None = None) -> None:
        id = self._portfolio.id
        if not self._leases.write(id, market_key(id), fields, remove or []):
            self._outbox.clear()
            raise LeaseLostError


def _days(series: Series, timezone: str) -> list[date]:
    first, last = local_day(series.start[0], timezone), local_day(series.end[-1] - 1, timezone)
    return [first + timedelta(days=n) for n in range((last - first).days + 1)]
