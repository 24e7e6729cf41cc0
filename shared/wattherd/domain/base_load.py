"""Base load: what everything but the chargers draws under a node."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.grid import Area, DailyProfile, Node, profile_at


def declared_load(
    area: Area, node: Node, sample: Callable[[DailyProfile], Floats]
) -> tuple[Floats, Floats]:
    """The node's own worst case, in kW and in amperes on a phase. Either gives the other."""
    kw = sample(node.base_load_kw)
    amps = np.maximum(kw / area.kw_per_amp, node.base_load_a or 0.0)
    return kw if node.base_load_kw else amps * area.kw_per_amp, amps


def base_load_kw(
    area: Area, instants: Floats, metered: Mapping[str, Floats] = {}
) -> dict[str, Floats]:
    """By node, with those below it: the `metered` figure where it is not NaN, else the declared."""
    sample = partial(profile_at, instants=instants, timezone=area.timezone)
    return area.summed_up(lambda node: declared_load(area, node, sample)[0], metered)


def base_load_a(
    area: Area, instants: Floats, metered: Mapping[str, Floats] = {}
) -> dict[str, Floats]:
    """The same in amperes on a phase."""
    sample = partial(profile_at, instants=instants, timezone=area.timezone)
    return area.summed_up(lambda node: declared_load(area, node, sample)[1], metered)


def solar_kw(area: Area, instants: Floats) -> dict[str, Floats]:
    """Expected generation by node, with those below it."""
    return area.summed_up(lambda node: profile_at(node.solar_kw, instants, area.timezone))
