"""Reports the gaps in a series, and fills them on request."""

from typing import TypeVar

import numpy as np

from wattherd.domain.series import Series
from wattherd.domain.time import DAY, HOUR, MINUTE, to_iso

S = TypeVar("S", bound=Series)

LONGEST_FILL_DAYS = 31


def describe_gaps(gaps: list[tuple[float, float]]) -> str:
    hours = sum(end - start for start, end in gaps) / HOUR
    shown = ", ".join(f"{to_iso(start)} to {to_iso(end)}" for start, end in gaps[:3])
    more = ", …" if len(gaps) > 3 else ""
    return f"{len(gaps):,} gap{'s' * (len(gaps) > 1)}, {hours:,.6g} h in all ({shown}{more})"


def fill_gaps(series: S, start: float | None = None, end: float | None = None) -> S:
    """Fill the gaps from `start` to `end`, except those longer than `LONGEST_FILL_DAYS`.

    A gap of up to three hours holds the value before it. A longer one repeats the 24 hours before
    it, so nothing leaks back from the future; only a gap ahead of all data copies what follows.
    """
    if not len(series):
        return series
    filled = [np.empty((3, 0))]
    low = series.start[0] if start is None else start
    high = series.end[-1] if end is None else end
    for opens, closes in series.gaps(min(low, series.start[0]), max(high, series.end[-1])):
        if closes <= low or opens >= high or closes - opens > LONGEST_FILL_DAYS * DAY:
            continue
        before = int(np.searchsorted(series.start, opens)) - 1
        beside = max(before, 0)
        step = np.clip(series.end[beside] - series.start[beside], MINUTE, HOUR)
        cuts = np.arange(opens, closes, step)
        value = np.full(len(cuts), series.value[beside])
        if closes - opens > 3 * HOUR:
            model = (
                opens - DAY + (cuts - opens) % DAY
                if before >= 0
                else closes + (cuts - closes) % DAY
            )
            row = np.maximum(np.searchsorted(series.start, model, "right") - 1, 0)
            value = series.value[row]
        filled.append(np.array([cuts, np.minimum(cuts + step, closes), value]))
    return series.overlaid(Series(*np.hstack(filled)))
