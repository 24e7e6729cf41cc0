"""Fallbacks: powers that all fit together beside the worst-case base load."""

from collections.abc import Collection, Mapping, Sequence
from math import inf

import numpy as np

from wattherd.control.limits import CHANNELS, TOLERANCE, Limits, loading
from wattherd.control.sharing import STEP_KW, AllocationRequest, Budget, Priority
from wattherd.domain.errors import InputError
from wattherd.domain.settings.control import ControlSettings

_FILL_ROUNDS = 24
_SHORT_KW = 2 * STEP_KW
"""One that falls this far short of its part has met a limit, and is not asked again."""


def check_fallbacks(limits: Limits) -> None:
    """Refuse configured fallbacks that do not fit a hard limit."""
    load = np.zeros_like(limits.permanent)
    for charger in limits.area.chargers.values():
        if charger.fallback_kw and not charger.removal:
            total_kw = charger.fallback_kw * charger.connectors
            load[limits.above(charger)] += total_kw * loading(charger)
    for node, channel in np.argwhere(load > limits.permanent + TOLERANCE):
        name, unit = CHANNELS[channel].split()
        raise InputError(
            f"the fallbacks under node {limits.nodes[node]!r} add up to {load[node, channel]:.1f} "
            f"{unit} ({name}), but only {limits.permanent[node, channel]:.1f} {unit} is left "
            "beside its base load; lower or remove fallback_kw there"
        )


def derive_fallbacks(
    limits: Limits, neediest: Sequence[str] = (), at_rating: Collection[str] = ()
) -> dict[str, float]:
    """Each connector's fallback in kW.

    Configured ones come first. The rest get their minimum, `neediest` first where that cannot go
    round, and then equal parts of their ratings. Connectors `at_rating` keep no fallback of
    ours, so the others must fit beside them.
    """
    place = {id: rank for rank, id in enumerate(neediest)}
    connectors = sorted(limits.area.connectors.values(), key=lambda c: place.get(c.id, len(place)))
    requests = []
    for connector in connectors:
        charger = connector.charger
        per_kw = loading(charger)
        unbound = connector.id in at_rating or charger.removal == "handed-back"
        held = per_kw * charger.max_kw if unbound else None
        most_kw = charger.max_kw if charger.fallback_kw is None else charger.fallback_kw
        most_kw = 0.0 if charger.removal else most_kw
        nodes = limits.above(charger)
        requests.append(
            AllocationRequest(nodes, per_kw, charger.min_kw, 0, most_kw, Priority.SPARE, held=held)
        )

    budget = Budget(limits.least, requests)
    derived = []
    for index, connector in enumerate(connectors):
        charger = connector.charger
        if charger.fallback_kw is not None or charger.removal or not requests[index].nodes:
            budget.raise_to(index, requests[index].most_kw)
        elif connector.id not in at_rating:
            derived.append(index)
    for index in derived:
        budget.raise_to(index, requests[index].min_kw)
    derived = [i for i in derived if budget.granted_kw[i] or not requests[i].min_kw]
    for part in np.linspace(0, 1, _FILL_ROUNDS + 1)[1:].tolist():
        for index in derived:
            budget.raise_to(index, part * requests[index].most_kw)
        derived = [
            i for i in derived if budget.granted_kw[i] > part * requests[i].most_kw - _SHORT_KW
        ]
    return {c.id: kw for c, kw in zip(connectors, budget.granted_kw, strict=True)}


class Fallbacks:
    """An area's fallbacks over time. They change seldom, since each change is a command."""

    def __init__(self, settings: ControlSettings) -> None:
        self.kw: dict[str, float] = {}
        self._settings = settings
        self._limits: Limits | None = None
        self._at_rating: set[str] = set()
        self._derived_at = -inf

    def review(
        self, limits: Limits, laxity_s: Mapping[str, float], at_rating: set[str], now: float
    ) -> None:
        """`laxity_s` holds the connectors whose cars still need energy."""
        age_s = now - self._derived_at
        due = limits is not self._limits or bool(at_rating - self._at_rating)
        if at_rating != self._at_rating:
            # Chargers that come under control one after another are taken in batches.
            due |= not at_rating or age_s >= self._settings.ack_timeout_s
        if age_s >= self._settings.command_lifetime_s:
            due |= not all(self.kw.get(id) for id in laxity_s)
        if not due:
            return
        # Those that have one keep it, unless another car is clearly needier.
        head_start_s = {id: self._settings.rotation_s for id, kw in self.kw.items() if kw}
        needy = sorted(laxity_s, key=lambda id: laxity_s[id] - head_start_s.get(id, 0.0))
        holders = [id for id in head_start_s if id not in laxity_s]
        self.kw = derive_fallbacks(limits, [*needy, *holders], at_rating)
        self._limits, self._at_rating, self._derived_at = limits, at_rating, now
