"""Reads what chargers send without trusting its types: what is unusable comes back empty."""

import math
from typing import Any

from wattherd_gateway.transport.frames import CallError

Json = dict[str, Any]
MAX_CONNECTOR = 64


def unusable(field: str) -> CallError:
    return CallError("PropertyConstraintViolation", f"{field} is missing or unusable")


def number(value: object) -> float | None:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    try:
        parsed = float(value.replace(",", ".") if isinstance(value, str) else value)
    except (ValueError, OverflowError):
        return None
    return parsed if math.isfinite(parsed) else None


def within(value: object, low: float, high: float) -> float | None:
    parsed = number(value)
    return parsed if parsed is not None and low <= parsed <= high else None


def integer(value: object, low: float = -(2**53), high: float = 2**53) -> int | None:
    parsed = within(value, low, high)
    return int(parsed) if parsed is not None and parsed.is_integer() else None


def text(value: object, longest: int = 255) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        return ""
    found = str(value).strip()[:longest]
    return found if found.isprintable() else "".join(c for c in found if c.isprintable())


def record(value: object) -> Json:
    return value if isinstance(value, dict) else {}


def records(value: object) -> list[Json]:
    """A list of objects. One object on its own counts as a list of one."""
    items = value if isinstance(value, list) else [value]
    return [item for item in items if isinstance(item, dict)]


def connector_number(payload: Json, field: str, lowest: int = 1) -> int:
    found = integer(payload.get(field), lowest, MAX_CONNECTOR)
    if found is None:
        raise unusable(field)
    return found
