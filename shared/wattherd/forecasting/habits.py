"""When a driver will leave and how much the car will take, from the sessions that have ended.

Past sessions vote, weighted by how recent they are and how like this one in hour and kind of day.
The driver's own count in full. The site's together count as a session or so, and so on down through
the area's to a stated default, so that each level fills in where the one above knows little.
With no tag a charger stands for its driver, unless the site's chargers turn out to be shared.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from wattherd.domain.arrays import Floats, Ints, Texts
from wattherd.domain.forecasts import PastSessions
from wattherd.domain.needs import NeedDefaults
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import DAY, HOUR, QUARTER_HOUR
from wattherd.forecasting.calendar import Calendar, likeness, recency
from wattherd.forecasting.distribution import Distribution, Joint

HISTORY_DAYS = 140

_UNTAGGED = "\x00"
_DAY_STARTS_S = 4 * HOUR
"""A car that arrives after midnight belongs to the evening before."""
_HALF_LIFE_DAYS = 45.0
_ARRIVAL_BANDWIDTH_S = 1.5 * HOUR
_LIKENESS = likeness(weekday=0.6, day=0.7, morning=0.2)
_SITE_SESSIONS = 1.0
_AREA_SESSIONS = 10.0
_DEFAULT_SESSIONS = 1.5
_ENERGY_FLOOR = 0.15
_MOST_ROWS = {"driver": 300, "site": 600, "area": 300}
_FEWEST_ROWS = {"driver": 3, "site": 20}
_FEWEST_CHARGERS_TO_COMPARE = 5
_LEAST_EXPLAINED_BY_CHARGER = 0.15
"""Of the variance. Residents' own chargers mostly explain over 20%, and a workplace's under 10%."""
_BEYOND_ALL_SEEN = 1.25
"""What a car that left short is taken to have needed, where none took more."""

_STAY_EDGES_S = np.arange(0.0, 4 * DAY + 1, QUARTER_HOUR)
_STAY_TAIL_S = DAY
_ENERGY_STEP = 0.08
_ENERGY_EDGES_KWH = np.r_[0.0, 0.25 * np.exp(_ENERGY_STEP * np.arange(112))]


def _kernel(*widths_and_shares: tuple[float, float]) -> Floats:
    offsets = np.arange(-16, 17)
    bells = [(np.exp(-0.5 * (offsets / width) ** 2), share) for width, share in widths_and_shares]
    return np.asarray(sum(share * bell / bell.sum() for bell, share in bells))


_STAY_KERNEL = _kernel((1.0, 0.65), (5.0, 0.35))
_ENERGY_KERNEL = _kernel((1.0, 0.5), (4.0, 0.5))

# The joint table is kept for every connected car, so it is coarser where it matters less.
_JOINT_KWH = np.r_[0.0, 0.6 * np.exp(0.2 * np.arange(28)), 200.0, 400.0, 1000.0]
_JOINT_STAY_BINS = np.r_[0:112, 112:192:4, 192:385:16]
_JOINT_TAIL_S = np.array([1.0, 2, 4, 8, 16, 32]) * _STAY_TAIL_S


@dataclass(frozen=True, eq=False)
class DriverForecast:
    """What is expected of one session."""

    departure: Distribution
    energy_kwh: Distribution
    """For the whole session."""
    joint: Joint
    has_history: bool = True
    """The driver or the site has been seen often enough to make a car wait on it."""

    def given(self, now: float, delivered_kwh: float) -> "DriverForecast":
        """Knowing that the car is still there at `now`, and still takes energy.

        The joint chances stay as they are, since only their ratios matter.
        """
        departure = self.departure.given_above(now)
        energy_kwh = self.energy_kwh.given_above(delivered_kwh)
        return replace(self, departure=departure, energy_kwh=energy_kwh)

    def needing(self, kwh: float) -> "DriverForecast":
        return replace(self, energy_kwh=Distribution.exactly(kwh), joint=self.joint.needing(kwh))


@dataclass(frozen=True, eq=False)
class Habits:
    """An area's past sessions, oldest first, with only what habits need."""

    calendar: Calendar
    arrival: Floats
    departure: Floats
    energy_kwh: Floats
    driver: Texts
    site: Texts

    @classmethod
    def learn(cls, history: Sessions, now: float, calendar: Calendar) -> "Habits":
        """From the sessions that had ended by `now`."""
        ended = (history.departure <= now) & (history.departure > history.arrival)
        recent = history.arrival >= now - HISTORY_DAYS * DAY
        rows = np.flatnonzero(ended & recent & (history.energy_kwh > 0))
        rows = rows[np.argsort(history.arrival[rows], kind="stable")]
        driver = history.user[rows]
        untagged = np.flatnonzero(driver == "")
        driver[untagged] = [driver_key("", name) for name in history.station[rows[untagged]]]
        times = history.arrival[rows], history.departure[rows]
        needed_kwh = _needed_kwh(PastSessions.like(history).take(rows), driver)
        return cls(calendar, *times, needed_kwh, driver, history.site[rows])

    def __len__(self) -> int:
        return len(self.arrival)

    def forecast(
        self, arrival: float, driver: str, site: str, defaults: NeedDefaults
    ) -> DriverForecast:
        """As it looks at plug-in. `driver` is a `driver_key`."""
        wall = self.calendar.wall(np.array([arrival], dtype=np.float64))[0]
        day, clock_s = divmod(wall - _DAY_STARTS_S, DAY)
        own, near = self._by_driver.get(driver, _NO_ROWS), self._by_site.get(site, _NO_ROWS)
        if driver.startswith(_UNTAGGED) and site in self._shared_sites:
            # A few strangers' sessions show safe hours by chance, and plans would wait for those.
            own = _NO_ROWS
        anywhere = np.arange(max(0, len(self) - _MOST_ROWS["area"]), len(self))
        rows = np.concatenate([own, near, anywhere])
        level = np.repeat(_LEVELS, (len(own), len(near), len(anywhere)))
        past_clock_s, stay_s, clock_share, kind, fresh, energy_bin, need = self._features[rows].T

        later_s = clock_s - past_clock_s
        alike = 1 / (1 + (later_s / _ARRIVAL_BANDWIDTH_S) ** 2 / 3) ** 2
        alike *= _LIKENESS[self.calendar.kind_of(int(day))][kind.astype(int)]
        stay_s = stay_s - clock_share * later_s
        stay_bin = np.clip(stay_s / QUARTER_HOUR, 0, len(_STAY_EDGES_S) - 1).astype(np.int64)
        stay_votes, prior = _pooled(np.where(stay_s > 0, alike * fresh, 0.0), level)
        energy_votes, energy_prior = _pooled((alike + _ENERGY_FLOOR) * fresh, level)
        default_stay, default_energy = _default_masses(defaults.stay_hours, defaults.energy_kwh)
        stay = _smoothed(stay_bin, stay_votes, _STAY_KERNEL, prior * default_stay)
        energy = _smoothed(energy_bin, energy_votes, _ENERGY_KERNEL, energy_prior * default_energy)
        instants = self._stay_instants(arrival, wall)
        # Where a file names no sites, the area is one.
        seen_here = len(near if site else anywhere) >= _FEWEST_ROWS["site"]
        return DriverForecast(
            Distribution.of(instants, stay, _STAY_TAIL_S),
            Distribution.of(_ENERGY_EDGES_KWH, energy, _ENERGY_EDGES_KWH[-1] / 10),
            _joint(need.astype(np.int64), stay_bin, stay_votes, prior, defaults, instants),
            len(own) >= _FEWEST_ROWS["driver"] or seen_here,
        )

    def last_session(self, driver: str) -> tuple[float, float] | None:
        """Its stay in hours and its energy."""
        if driver not in self._by_driver:
            return None
        row = self._by_driver[driver][-1]
        return (self.departure[row] - self.arrival[row]) / HOUR, self.energy_kwh[row]

    def last_site(self, driver: str) -> str | None:
        return self.site[self._by_driver[driver][-1]] if driver in self._by_driver else None

    def _stay_instants(self, arrival: float, wall: float) -> Floats:
        """Habits keep to the wall clock, also through the night that it changes."""
        instants = arrival + _STAY_EDGES_S
        if self.calendar.wall(instants[-1:])[0] - instants[-1] == wall - arrival:
            return instants
        moved = self.calendar.instants(wall + _STAY_EDGES_S)
        return np.maximum.accumulate(np.append(arrival, moved[1:]))

    @cached_property
    def _features(self) -> Floats:
        start, end = self.calendar.wall(self.arrival), self.calendar.wall(self.departure)
        day, clock_s = np.divmod(start - _DAY_STARTS_S, DAY)
        stay_s = np.maximum(end - start, 1.0)
        # Arriving later does not move the next morning's departure, but it moves an errand's end.
        clock_share = np.where(clock_s + stay_s >= DAY, 1.0, np.clip(stay_s / (12 * HOUR), 0, 0.8))
        age_days = (self.arrival[-1:] - self.arrival) / DAY
        return np.column_stack(
            [
                clock_s,
                stay_s,
                clock_share,
                self.calendar.kind(day.astype(np.int64)),
                recency(age_days, _HALF_LIFE_DAYS),
                np.searchsorted(_ENERGY_EDGES_KWH, self.energy_kwh, "right") - 1,
                np.searchsorted(_JOINT_KWH[:-1], self.energy_kwh, "right") - 1,
            ]
        )

    @cached_property
    def _by_driver(self) -> dict[str, Ints]:
        return _newest_rows(self.driver, _MOST_ROWS["driver"])

    @cached_property
    def _by_site(self) -> dict[str, Ints]:
        return _newest_rows(self.site, _MOST_ROWS["site"])

    @cached_property
    def _shared_sites(self) -> set[str]:
        """Those where an untagged session's charger says little about its stay and its energy."""
        untagged: dict[str, list[int]] = {}
        for row, driver in enumerate(self.driver.tolist()):
            if driver.startswith(_UNTAGGED):
                untagged.setdefault(self.site[row], []).append(row)
        traits = np.log([self.departure - self.arrival, self.energy_kwh])
        return {
            site
            for site, rows in untagged.items()
            if len(rows) >= _FEWEST_ROWS["site"] and _are_alike(self.driver[rows], traits[:, rows])
        }


_NO_ROWS = np.zeros(0, dtype=np.int64)
_LEVELS = np.arange(3)


def driver_key(user: str, charger: str) -> str:
    """Whose habits apply. With no tag, the charger stands for its driver, as it does at home."""
    return user or (_UNTAGGED + charger if charger else "")


def _needed_kwh(past: PastSessions, driver: Texts) -> Floats:
    """What a car took before it left short is only a lower bound of its need.

    It needed what its driver stated, else the median of that driver's larger needs.
    """
    kwh, short = past.energy_kwh, past.left_short > 0
    needed_kwh = kwh.copy()
    for name in set(driver[short].tolist()):
        theirs = driver == name
        whole_kwh, rows = np.sort(kwh[theirs & ~short]), np.flatnonzero(theirs & short)
        larger = (np.searchsorted(whole_kwh, kwh[rows], "right") + len(whole_kwh)) // 2
        median_kwh = np.append(whole_kwh, np.nan)[larger]
        needed_kwh[rows] = np.where(np.isnan(median_kwh), kwh[rows] * _BEYOND_ALL_SEEN, median_kwh)
    stated = short & ~np.isnan(past.stated_energy_kwh)
    return np.where(stated, np.fmax(past.stated_energy_kwh, kwh), needed_kwh)


def _newest_rows(names: Texts, most: int) -> dict[str, Ints]:
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(names.tolist()):
        rows.setdefault(name, []).append(row)
    return {name: np.array(each[-most:]) for name, each in rows.items() if name}


def _are_alike(charger: Texts, traits: Floats) -> bool:
    """Whether each of `traits` (trait × session) varies about as much on one charger as on all."""
    _, group, counts = np.unique(charger, return_inverse=True, return_counts=True)
    if not _FEWEST_CHARGERS_TO_COMPARE <= len(counts) < len(charger):
        return False
    means = np.array([np.bincount(group, each) for each in traits]) / counts
    within = ((traits - means[:, group]) ** 2).sum(axis=1) / (len(charger) - len(counts))
    overall = traits.var(axis=1, ddof=1)
    return bool((overall - within < _LEAST_EXPLAINED_BY_CHARGER * overall + 1e-9).all())


def _pooled(votes: Floats, level: Ints) -> tuple[Floats, float]:
    """The weights of the driver's, the site's and the area's votes, and that of the default."""
    _, site, area = np.bincount(level, votes, 3)
    per_site = _SITE_SESSIONS / (site + _AREA_SESSIONS)
    per_area = per_site * _AREA_SESSIONS / (area + _DEFAULT_SESSIONS)
    return votes * np.array([1.0, per_site, per_area])[level], per_area * _DEFAULT_SESSIONS + 0.002


def _smoothed(bins: Floats | Ints, weights: Floats, kernel: Floats, prior: Floats) -> Floats:
    """The mass in each bin."""
    mass = np.bincount(bins.astype(np.int64), weights, len(prior))
    # Mirrored at zero, so that smoothing loses none of the short stays.
    half = len(kernel) // 2
    padded = np.concatenate([mass[half - 1 :: -1], mass[:-1], mass[-2 : -2 - half : -1]])
    smooth = np.append(np.convolve(padded, kernel, "valid"), mass[-1])
    return np.asarray(smooth + prior)


def _joint(
    need: Ints,
    stay_bin: Ints,
    votes: Floats,
    prior: float,
    defaults: NeedDefaults,
    instants: Floats,
) -> Joint:
    """Each vote spreads over the needs and the stays near its own."""
    needs_more, stays_longer = _joint_kernels()
    shape = needs_more.shape[1], len(stays_longer)
    mass = np.bincount(need * shape[1] + stay_bin, votes, shape[0] * shape[1]).reshape(shape)
    used = np.flatnonzero(mass.any(axis=0))
    table = needs_more @ mass[:, used] @ stays_longer[used]
    table += prior * _default_joint(defaults.stay_hours, defaults.energy_kwh)
    points = np.concatenate([instants[_JOINT_STAY_BINS], instants[-1] + _JOINT_TAIL_S])
    return Joint(_JOINT_KWH, points, (table / table[0, 0]).astype(np.float32))


@cache
def _joint_kernels() -> tuple[Floats, Floats]:
    """The chance that a vote exceeds each point: its need (point × bin), its stay (bin × point)."""

    def beyond(mass: Floats) -> Floats:
        return np.asarray(np.cumsum(mass[:, ::-1], axis=1)[:, ::-1] / mass.sum(axis=1)[:, None])

    bins, none = np.arange(len(_JOINT_KWH) - 1), np.zeros(len(_STAY_EDGES_S))
    offsets = np.clip(bins[:, None] - bins, -16, 16) + 16
    needs = beyond(np.c_[_kernel((0.6, 0.5), (1.6, 0.5))[offsets], np.zeros(len(bins))])
    alone = (_smoothed(np.array([k]), np.ones(1), _STAY_KERNEL, none) for k in range(len(none)))
    stays = beyond(np.array(list(alone)))
    tail = np.outer(stays[:, -1], np.exp(-_JOINT_TAIL_S / _STAY_TAIL_S))
    return needs.T, np.c_[stays[:, _JOINT_STAY_BINS], tail]


@cache
def _default_joint(stay_hours: float, energy_kwh: float) -> Floats:
    stay, energy = _default_masses(stay_hours, energy_kwh)
    needs = np.interp(_JOINT_KWH, _ENERGY_EDGES_KWH, np.cumsum(energy[::-1])[::-1])
    return np.outer(needs, stay @ _joint_kernels()[1])


@cache
def _default_masses(stay_hours: float, energy_kwh: float) -> tuple[Floats, Floats]:
    """Wide log-logistic distributions with the configured defaults as their medians."""

    def masses(edges: Floats, median: float, sharpness: float) -> Floats:
        return np.asarray(-np.diff(1 / (1 + (edges / median) ** sharpness), append=0.0))

    return masses(_STAY_EDGES_S, stay_hours * HOUR, 2.0), masses(_ENERGY_EDGES_KWH, energy_kwh, 2.5)
