"""Joins the intervals of one or more files into one series."""

from dataclasses import dataclass

import numpy as np

from wattherd.domain.arrays import Bools, Floats, Ints
from wattherd.domain.errors import InputError
from wattherd.domain.series import Series
from wattherd.domain.time import to_iso
from wattherd.files import limits
from wattherd.files.reading import REPEAT, Findings
from wattherd.files.times import span_too_long


@dataclass(frozen=True)
class FileIntervals:
    """The usable intervals of one file, in any order."""

    file: str
    start: Floats
    end: Floats
    value: Floats
    lines: Ints
    found: Findings
    currency: str | None = None
    zone: str | None = None


class _Rows:
    """The rows of all files, by start and with the longer interval first."""

    def __init__(self, per_file: list[FileIntervals], found: Findings) -> None:
        start, end, value, lines = (
            np.concatenate([getattr(each, name) for each in per_file])
            for name in ("start", "end", "value", "lines")
        )
        source = np.repeat(np.arange(len(per_file)), [len(each.start) for each in per_file])
        order = np.lexsort((-end, start))
        self.start, self.end, self.value = start[order], end[order], value[order]
        self._lines, self._source = lines[order], source[order]
        self._files, self._found = [each.file for each in per_file], found

    def skip(self, reason: str, rows: Bools) -> None:
        for source in np.unique(self._source[rows]):
            own = np.flatnonzero(rows & (self._source == source))
            own = own[np.argsort(self._lines[own], kind="stable")]
            texts = [f"{to_iso(self.start[r])},{to_iso(self.end[r])},{self.value[r]}" for r in own]
            self._found.skip(self._files[source], reason, self._lines[own], texts)
        for name in ("start", "end", "value", "_lines", "_source"):
            setattr(self, name, getattr(self, name)[~rows])

    def error(self, cause: str, row: int) -> InputError:
        return InputError(cause, file=self._files[self._source[row]], line=int(self._lines[row]))

    def conflict(self, earlier: int, row: int, hint: str) -> InputError:
        same_file = self._source[earlier] == self._source[row]
        other = "" if same_file else f"{self._files[self._source[earlier]]}, "
        return self.error(
            f"{to_iso(self.start[row])} has the value {self.value[row]:g} here and "
            f"{self.value[earlier]:g} in {other}line {self._lines[earlier]}; "
            + (f"remove one, or {hint}" if same_file else "leave one file out"),
            row,
        )


def join_intervals(
    per_file: list[FileIntervals], tolerance: float, hint: str
) -> tuple[Series, Findings]:
    """Intervals may come twice, or both whole and in parts, if they agree within `tolerance`."""
    found = Findings.merged([each.found for each in per_file])
    if sum(len(each.start) for each in per_file) > limits.INTERVALS:
        raise InputError(
            f"there are more than {limits.INTERVALS:,} intervals", file=per_file[0].file
        )
    rows = _Rows(per_file, found)
    if not len(rows.start):
        raise found.nothing_usable(per_file[0].file)
    if problem := span_too_long(rows.start):
        raise rows.error(*problem)
    again = np.r_[False, (np.diff(rows.start) == 0) & (np.diff(rows.end) == 0)]
    for row in np.flatnonzero(again & (np.abs(np.diff(rows.value, prepend=0)) > tolerance))[:1]:
        raise rows.conflict(int(row) - 1, int(row), hint)
    rows.skip(REPEAT, again)
    _prefer_parts(rows, tolerance, hint)
    found.first, found.last = float(rows.start[0]), float(rows.start[-1])
    return Series(rows.start, rows.end, rows.value), found


def _prefer_parts(rows: _Rows, tolerance: float, hint: str) -> None:
    """Drop an hour whose quarters are there too and average to it. Other overlaps are errors."""
    whole = np.r_[rows.start[1:] < rows.end[:-1], False]
    for row in map(int, np.flatnonzero(whole)):
        parts = slice(row + 1, int(np.searchsorted(rows.start, rows.end[row])))
        edges = np.r_[rows.start[row], rows.end[parts]], np.r_[rows.start[parts], rows.end[row]]
        mean = np.average(rows.value[parts], weights=rows.end[parts] - rows.start[parts])
        if not np.array_equal(*edges) or abs(mean - rows.value[row]) > 2 * tolerance:
            raise rows.conflict(row, row + 1, hint)
    rows.skip("also_given_in_shorter_intervals", whole)
