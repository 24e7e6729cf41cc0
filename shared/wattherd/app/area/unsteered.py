"""The headroom that the safety rule keeps for connectors that cannot be steered."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from math import inf

from wattherd.app.area.snapshot import Kept
from wattherd.app.sessions import ConnectorReport
from wattherd.control.stored_state import StoredState
from wattherd.domain.settings.control import ControlSettings
from wattherd.domain.time import HOUR

_LASTING_S = HOUR


def is_unsteered(stored: StoredState, now: float, control: ControlSettings) -> bool:
    """Whether the dispatcher gives it no more than it must, whatever a plan says."""
    return bool(stored.charger.removal) or stored.state().out_of_reach(now, control.ack_timeout_s)


def kept_headroom(
    reports: Mapping[str, ConnectorReport],
    states: Mapping[str, StoredState],
    now: float,
    control: ControlSettings,
) -> Iterator[Kept]:
    """For all but the cars that can be steered, whose power is for the plan to share."""
    for id, stored in sorted(states.items()):
        report, charger = reports.get(id), stored.charger
        session, heard_at = (report.session, report.heard.at) if report else (None, 0.0)
        unsteered = is_unsteered(stored, now, control)
        in_trouble = unsteered or now - heard_at > control.start_wait_s
        if not in_trouble and (session or not stored.sent[-1].acknowledged):
            continue  # It follows the plan, or its answer is still to come.
        state = stored.state()
        if report and report.heard.presence:
            state = replace(state, session=None, proof_at=report.heard.presence[0])
        resting = [state.resting_block(command) for command in state.in_force]
        kw = max((block.kw for block in resting if unsteered or block.start <= now), default=0.0)
        kw = charger.max_kw if state.is_handed_back else kw
        if heard_at and in_trouble and not charger.removal:
            lasting = now - heard_at > _LASTING_S or state.out_of_reach(now, _LASTING_S)
        else:
            lasting = unsteered or bool(heard_at)
        if kw:
            yield Kept(id, charger, kw, inf, in_trouble, lasting and not session)
        # A higher limit counts until it runs out, since the charger may not hear of a lower one.
        periods = (period for command in state.in_force for period in command.periods())
        if unsteered and (above := [p for p in periods if p[1] > now and p[2] > kw]):
            _, until, most_kw = map(max, zip(*above, strict=True))
            yield Kept(id, charger, most_kw - kw, until, in_trouble=True, lasting=False)
