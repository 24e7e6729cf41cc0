"""Clears profiles: our own, and those of an earlier back office that would outrank ours.

The station's maximum profile is never touched, since it may be an installer's protective limit.
"""

import asyncio
from collections.abc import Awaitable
from contextlib import suppress
from typing import Literal

from wattherd_gateway.charging.profiles import Purpose
from wattherd_gateway.csms.dialect import Dialect
from wattherd_gateway.transport.frames import CallError, NoAnswerError
from wattherd_gateway.transport.peer import GIVE_WAY_S

MOST_LEVELS = 32
Swept = Literal["clean", "cleared", "kept"]


async def _status(call: Awaitable[str]) -> str:
    try:
        return await call or "no status"
    except CallError as error:
        return str(error)


async def clear(dialect: Dialect, id: int) -> str:
    """Empty if the profile is gone, else the charger's reason."""
    status = await _status(dialect.clear_profile(id))
    return "" if status in ("Accepted", "Unknown") else status


async def clear_hidden_defaults(dialect: Dialect) -> None:
    """Clear all defaults once, if the stack levels are unknown. Ours are then written again."""
    station = dialect.station
    if station.record.learned.may_hide_defaults:
        for connector in station.connectors.values():
            if connector.default:
                connector.default = None
                station.steer(connector)
        # A charger that does not answer this must still get its limit.
        with suppress(NoAnswerError, TimeoutError):
            async with asyncio.timeout(GIVE_WAY_S):
                await _status(dialect.clear_purpose("TxDefaultProfile", None))
        station.record.learned.may_hide_defaults, station.unsaved = False, True


async def sweep(dialect: Dialect, connector: int, purpose: Purpose, levels: range) -> Swept:
    """Clear whatever applies to the connector at these levels."""
    if len(levels) > MOST_LEVELS:
        return "kept"
    places = (connector, 0) if purpose == "TxDefaultProfile" else (connector,)
    swept: Swept = "clean"
    for level in levels:
        for place in places:
            status = await _status(dialect.clear_purpose(purpose, (place, level)))
            if status not in ("Accepted", "Unknown"):
                return "kept"
            swept = "cleared" if status == "Accepted" else swept
    return swept
