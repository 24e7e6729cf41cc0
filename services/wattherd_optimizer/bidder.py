"""One portfolio's day in the market."""

import logging
import math
from datetime import date, timedelta
from pathlib import Path

from wattherd.app.bid.portfolio import PortfolioInputs
from wattherd.app.bid.positions import Positions
from wattherd.domain.errors import InputError
from wattherd.domain.ids import escape
from wattherd.domain.positions import Bid, Cleared
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import DAY, MINUTE, QUARTER_HOUR, Slots
from wattherd.files.bids import read_cleared, write_bid
from wattherd.files.source import is_data_file
from wattherd.forecasting.fleet import LONGEST_SILENCE_DAYS
from wattherd.messaging import topics
from wattherd.messaging.message import Message
from wattherd.messaging.payloads import SETTLE_DAYS
from wattherd.runtime.service import Context
from wattherd.storage.redis.leases import Leases
from wattherd.trading.orders import revise
from wattherd_optimizer.bidding_metrics import BiddingMetrics

log = logging.getLogger(__name__)

_RETRY_S = 2 * MINUTE
_LOOK_IN_FOLDER_S = 30.0


class Bidder:
    """What it remembers only saves work, so a new bidder carries on where another stopped."""

    def __init__(
        self,
        context: Context,
        portfolio: Portfolio,
        leases: Leases,
        metrics: BiddingMetrics,
    ) -> None:
        self._portfolio, self._metrics = portfolio, metrics
        self._store, self._writer = context.store, context.store.market.writer(portfolio, leases)
        self._inputs = PortfolioInputs(context.store, portfolio)
        self._outbox: list[Message] = []
        self._positions = Positions(context.store, portfolio, self._writer, self._outbox.append)
        self._today = date.min
        self._bid: Bid | None = None
        """Tomorrow's."""
        self._unwritten: Bid | None = None
        self._tried_at = self._looked_at = -math.inf
        self._prices_version = -1
        self._shared_in: float | None = None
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
        if (version := self._store.prices.version(self._portfolio.id)) != self._prices_version:
            self._positions.derive(now)
            self._prices_version = version
        if self._positions.has_changed or now // QUARTER_HOUR != self._shared_in:
            position_kw = self._store.market.position(self._portfolio, now, now + 2 * DAY)
            kw = position_kw.mean_on(Slots.covering(now, now + 1))[0]
            self._metrics.position.labels(self._portfolio.id).set(kw * 1000)
            self._positions.share(self._inputs, position_kw, now)
            self._shared_in = now // QUARTER_HOUR

    def take_outbox(self) -> list[Message]:
        outbox = self._outbox.copy()
        self._outbox.clear()
        return outbox

    def take_cleared(self, cleared: Cleared, now: float) -> None:
        self._positions.take_cleared(cleared, now)
        self._clear_refusal(now)

    def note_refusal(self, cause: str, now: float) -> None:
        """The console shows it until the end of tomorrow, or until a report is taken."""
        self._writer.put_refusal(self._portfolio.delivery_day(now), cause)

    def _clear_refusal(self, now: float) -> None:
        """A refused file stays on show until it is mended or removed."""
        today = self._portfolio.delivery_day(now)
        self._writer.drop_refusals(today, today - timedelta(days=1))
        if self._files_refused:
            self.note_refusal("; ".join(self._files_refused.values()), now)

    def _begin(self, today: date) -> None:
        id, tomorrow = self._portfolio.id, today + timedelta(days=1)
        self._writer.trim(today)
        self._bid = self._store.market.bid(id, tomorrow)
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
        self._writer.put_bid(bid, self._stale_history(day, now))
        self._bid, self._prices_version = bid, -1
        self._send(bid)
        self._measure()
        facts = {"portfolio": portfolio.id, "day": str(day), "revision": bid.revision}
        if bid.fallback:
            self._metrics.fallbacks.labels(portfolio.id, bid.fallback).inc()
            log.warning("made a safe bid", extra=facts | {"cause": bid.fallback})
        else:
            log.info("made a bid", extra=facts)

    def _stale_history(self, day: date, now: float) -> str | None:
        if (days := self._inputs.silent_days(now)) <= LONGEST_SILENCE_DAYS:
            return None
        cause = f"no session has been seen for {days:.0f} days"
        log.warning("the bid expects few cars", extra={"day": str(day), "cause": cause})
        return cause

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
                    if cleared.volumes[-1].end > now - (SETTLE_DAYS - 2) * DAY:
                        self.take_cleared(cleared, now)
                except InputError as error:
                    self._metrics.refused.inc()
                    facts = {"file": str(path), "line": error.line, "cause": error.cause}
                    log.error("cleared volumes were refused", extra=facts)
                    self._files_refused[path] = f"{path.name}: {error.cause}"
                    self._clear_refusal(now)
        self._files_read = stamps
