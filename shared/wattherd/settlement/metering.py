"""Energy per interval from a meter's cumulative readings, however they arrive."""

from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from wattherd.domain.arrays import Floats
from wattherd.domain.grid import Charger
from wattherd.domain.ids import unescape
from wattherd.domain.offers import Quote
from wattherd.domain.tariffs import TariffPrices
from wattherd.domain.time import HOUR, Slots, local_day

_OVER_RATING = 2.0
"""A coarse clock, or a charger that overdraws, lets an honest meter outrun the rating."""
_UNKNOWN_RATING_KW = 400.0
_RESOLUTION_KWH = 0.1
_READINGS_TO_SETTLE_A_JUMP = 3
_LATE_IN_INTERVALS = 1.5
"""A reading that takes this many of the intervals beside it was skipped."""


@dataclass(frozen=True, eq=False)
class Booked:
    """The energy that a register proves, counted from its first reading."""

    at: Floats
    kwh: Floats
    resets: int = 0
    """How often the register started again from another value."""
    held: int = 0
    """Readings at the end that nothing has confirmed yet."""

    @property
    def total_kwh(self) -> float:
        return float(self.kwh[-1]) if len(self.kwh) else 0.0

    def on(self, slots: Slots) -> Floats:
        """The kWh in each slot, taking power as steady between readings."""
        return self.between(slots.edges)

    def between(self, edges: Floats) -> Floats:
        if not len(self.at):
            return np.zeros(len(edges) - 1)
        # Energy between two readings at one instant belongs to the slot that starts there.
        at = self.at + np.arange(len(self.at)) * 1e-6 * (np.diff(self.at) == 0).any()
        return np.diff(np.interp(edges, at, self.kwh))


def rating_kw(charger: Charger | None) -> float:
    """What tells a jump of its meter from energy. A retired charger's is not known."""
    return max(charger.max_kw, charger.max_discharge_kw) if charger else _UNKNOWN_RATING_KW


@dataclass(frozen=True, eq=False)
class MeterLog:
    """A session and its raw readings, in time order. A register is NaN where none was given."""

    session: str
    area: str
    node: str
    user: str
    rated_kw: float
    first: float
    last: float
    """The first and the last instant at which it was heard of."""
    ended: bool
    at: Floats
    import_kwh: Floats
    export_kwh: Floats
    quotes: tuple[Quote, ...] = ()
    """In the order in which they were accepted."""
    connector: int = 1
    asked_kwh: float | None = None
    deadline: float | None = None
    """What the driver last asked for, where that was said."""

    @property
    def charger(self) -> str:
        return unescape(self.session.partition(":")[0])

    @property
    def energy_kwh(self) -> float:
        return self.imported.total_kwh - self.exported.total_kwh

    @property
    def quoted_per_mwh(self) -> float | None:
        return self.quotes[-1].price_per_mwh if self.quotes else None

    def kwh_by_quote(self, start: float, end: float) -> Floats:
        """The net energy of this period that was drawn before the first quote, and under each."""
        edges = np.clip([start, *(quote.since for quote in self.quotes), end], start, end)
        return self.imported.between(edges) - self.exported.between(edges)

    def cost_before_quote(self, slots: Slots, prices: TariffPrices) -> float:
        """At the tariff. With no quote it is 0."""
        edges = np.minimum(slots.edges, self.quotes[0].since if self.quotes else 0.0)
        imported, exported = self.imported.between(edges), self.exported.between(edges)
        return cost_of(imported, prices.imported) - cost_of(exported, prices.exported)

    @cached_property
    def imported(self) -> Booked:
        return self._booked(self.import_kwh)

    @cached_property
    def exported(self) -> Booked:
        return self._booked(self.export_kwh)

    def _booked(self, register_kwh: Floats) -> Booked:
        booked = book(self.at, register_kwh, self.rated_kw, ended=self.ended)
        return with_pauses(booked, self.rated_kw, ended=self.ended)

    def days(self, timezone: str, now: float) -> list[date]:
        first, last = (local_day(min(at, now), timezone) for at in (self.first, self.last))
        return [first + timedelta(days=n) for n in range((last - first).days + 1)]

    def touches(self, slots: Slots) -> bool:
        return self.first < slots.end and (self.last > slots.start or self.first >= slots.start)


def cost_of(kwh: Floats, price_per_mwh: Floats) -> float:
    """NaN only if a price is missing where energy flowed."""
    used = np.abs(kwh) > 1e-9
    return float(kwh[used] @ price_per_mwh[used]) / 1000


def book(at: ArrayLike, register_kwh: ArrayLike, max_kw: float, *, ended: bool = False) -> Booked:
    """Book one register, import or export. Order and repeats make no difference; NaN is skipped.

    A fall, or a rise beyond what `max_kw` allows, is held back. If the register comes back, the
    held readings were a glitch. If it goes on from the new value it was reset, and the step
    itself books nothing, unless it is a rise that goes on and that a clock that is an hour off
    would explain. Once the session has `ended`, such a rise in its last reading counts too.
    """
    rows = np.column_stack([np.asarray(at, np.float64), np.asarray(register_kwh, np.float64)])
    rows = rows[np.isfinite(rows).all(axis=1)]
    times, values = rows[np.lexsort((rows[:, 1], rows[:, 0]))].T
    new = np.r_[True, (np.diff(times) != 0) | (np.diff(values) != 0)][: len(times)]
    times, values = times[new], values[new]
    rise, most = np.diff(values), _most_kwh(np.diff(times), max_kw)
    if ((rise >= 0) & (rise <= most)).all():
        return Booked(times, values - values[:1])
    return _book_doubtful(list(zip(times.tolist(), values.tolist(), strict=True)), max_kw, ended)


def with_pauses(register: Booked, rated_kw: float, *, ended: bool = False) -> Booked:
    """The same energy, kept out of the pauses between readings.

    A paused charger may send no readings. The energy of such a gap was drawn at its ends, at the
    power seen there. A gap with more than that is one of lost readings, and stays as it is.
    """
    at, kwh = register.at, register.kwh
    if len(at) < 3:
        return register
    gap_s, gained = np.diff(at), np.diff(kwh)
    rate = gained / np.maximum(gap_s, 1e-6)
    before = np.r_[0.0, rate[:-1]]
    left_idle = ended and gap_s[-1] > _LATE_IN_INTERVALS * gap_s[-2]
    after = np.r_[rate[1:], 0.0 if left_idle else rate[-2] or rated_kw / HOUR]
    beside_s = np.array([np.r_[gap_s[1], gap_s[:-1]], np.r_[gap_s[1:], gap_s[-2]]])
    flowing_s = gained / np.maximum(before + after, 1e-12)
    ends = (before > 0).astype(int) + (after > 0)
    paused = (gained > 0) & (ends > 0) & (ends * flowing_s < gap_s - 1e-3)
    paused &= (ends == 1) | (gap_s > _LATE_IN_INTERVALS * beside_s.min(axis=0))
    paused &= flowing_s <= _LATE_IN_INTERVALS * beside_s.max(axis=0)
    stops, resumes = at[:-1] + flowing_s * (before > 0), at[1:] - flowing_s * (after > 0)
    level = (kwh[:-1] + before * flowing_s)[paused]
    instants, levels = np.r_[at, stops[paused], resumes[paused]], np.r_[kwh, level, level]
    order = np.lexsort((levels, instants))
    return replace(register, at=instants[order], kwh=levels[order])


def _most_kwh(seconds: Floats | float, max_kw: float) -> Floats | float:
    return max_kw * _OVER_RATING * seconds / HOUR + _RESOLUTION_KWH


def _book_doubtful(readings: list[tuple[float, float]], max_kw: float, ended: bool) -> Booked:
    def follows(earlier: tuple[float, float], later: tuple[float, float]) -> bool:
        return bool(0 <= later[1] - earlier[1] <= _most_kwh(later[0] - earlier[0], max_kw))

    def only_mistimed(earlier: tuple[float, float], later: tuple[float, float]) -> bool:
        return 0 < later[1] - earlier[1] <= max_kw * (1 + (later[0] - earlier[0]) / HOUR)

    good, resets, climbs = readings[0], 0, False
    booked = [(good[0], 0.0)]
    held: list[tuple[float, float]] = []
    for reading in readings[1:]:
        if follows(good, reading):
            booked.append((reading[0], booked[-1][1] + reading[1] - good[1]))
            good, held = reading, []
            continue
        if 0 < good[1] - reading[1] <= _RESOLUTION_KWH:
            continue  # The last digit wavers.
        climbs = bool(held) and (climbs or reading[1] > held[-1][1] > good[1])
        held = [*held, reading] if held and follows(held[-1], reading) else [reading]
        jumped = reading[1] > good[1] and len(held) >= _READINGS_TO_SETTLE_A_JUMP
        if reading[1] > held[0][1] or jumped:
            is_reset = not (climbs and only_mistimed(good, held[0]))
            offset = booked[-1][1] - (held[0] if is_reset else good)[1]
            booked += [(instant, value + offset) for instant, value in held]
            good, held, resets = reading, [], resets + is_reset
    if ended and held and only_mistimed(good, held[-1]):
        instant, value = held[-1]
        booked, held = [*booked, (instant, booked[-1][1] + value - good[1])], []
    times, kwh = np.array(booked).T
    return Booked(times, kwh, resets, len(held))
