"""What each connector asks of the headroom under the hard limits."""

from functools import reduce
from math import inf

import numpy as np

from wattherd.control.commands import HANDOVER_TICKS, near_window_s
from wattherd.control.connector_state import Block, ConnectorState
from wattherd.control.limits import Limits, loading
from wattherd.control.requested_power import RequestedPower
from wattherd.control.sharing import AllocationRequest, Priority
from wattherd.control.ticks import Ticks
from wattherd.domain.arrays import Floats
from wattherd.domain.settings.control import ControlSettings


class Requester:
    """Makes the allocation requests of one decision."""

    def __init__(self, limits: Limits, ticks: Ticks, settings: ControlSettings) -> None:
        self._limits, self._now, self._settings = limits, ticks.now, settings
        self.near = ticks.floor(ticks.now + near_window_s(settings)) + 1
        """The ticks for which headroom is shared."""
        self._until = float(ticks.edges[self.near])

    def request(
        self,
        state: ConnectorState,
        wanted: RequestedPower | None,
        fallback_kw: float,
        *,
        gone: bool,
    ) -> AllocationRequest | None:
        now, settings = self._now, self._settings
        charger, nodes = state.charger, self._limits.above(state.charger)
        unreachable = gone or state.out_of_reach(now, settings.ack_timeout_s)
        held = self._held(state, unreachable) if nodes else None
        if wanted is None:
            return (
                None
                if held is None
                else AllocationRequest(nodes, held, 0, 0, 0, Priority.SPARE, held=held)
            )
        firm_kw, most_kw, offer_kw = abs(wanted.firm_kw), abs(wanted.most_kw), wanted.offer_kw
        if unreachable:
            # Renewing a higher level would withhold headroom from the others for ever.
            resting_kw = charger.max_kw if state.at_rating else fallback_kw
            most_kw, offer_kw = min(most_kw, resting_kw) if wanted.firm_kw > 0 else 0.0, 0.0
        # A car keeps its place, and then its power, until another is clearly more urgent.
        handed_over_at = now + HANDOVER_TICKS * settings.guard_s
        levels_kw = state.level_kw(now, settings.guard_s), state.level_kw(handed_over_at)
        share_in_use = max(map(abs, levels_kw)) / charger.max_kw
        head_start_s = settings.rotation_s * (1 + share_in_use) if share_in_use else 0.0
        return AllocationRequest(
            nodes,
            loading(charger, state.car_phases, discharge=wanted.firm_kw < 0),
            state.least_kw,
            min(firm_kw, most_kw),
            most_kw,
            wanted.priority,
            wanted.laxity_s - head_start_s,
            held,
            offer_kw,
            running=state.level_kw(now) > 0,
        )

    def _held(self, state: ConnectorState, unreachable: bool) -> Floats | None:
        """What it counts at in the near window, whatever we tell it now."""
        guard_s = self._settings.guard_s
        if unreachable or state.at_rating:
            blocks = state.blocks(guard_s)
        else:
            # A new command moves the expiry, but not the proof.
            newest = state.newest
            start = state.proof_at + newest.start_wait_s - guard_s if newest.waits else -inf
            blocks = [Block(start, inf, newest.fallback_kw), Block(-inf, inf, state.overdraw_kw)]
        loads = [
            abs(kw) * loading(state.charger, phases, discharge=kw < 0)
            for start, end, kw, phases in blocks
            if kw and start < self._until and end > self._now
        ]
        return reduce(np.maximum, loads) if loads else None
