"""OCPP-J frames, and the ways in which a call fails."""

import json
from typing import Any, NamedTuple

CALL, RESULT, ERROR = 2, 3, 4
RESULT_ERROR, SEND = 5, 6
"""These two exist only in OCPP 2.1, and get no answer."""


class CallError(Exception):
    """A CALLERROR, ours or the other side's."""

    def __init__(self, code: str, description: str = "") -> None:
        super().__init__(f"{code}: {description}" if description else code)
        self.code, self.description = code, description


class NoAnswerError(Exception):
    """The other side may or may not have acted on the call."""


class Frame(NamedTuple):
    data: bytes
    """As it was received, so that it can be relayed unchanged."""
    items: list[Any]
    """Its type, its id and the rest. Empty if the data is not an OCPP frame."""

    @classmethod
    def of(cls, *items: Any) -> "Frame":
        return cls(json.dumps(items, separators=(",", ":")).encode(), list(items))

    @classmethod
    def read(cls, data: bytes) -> "Frame":
        """Tolerates bad UTF-8, a byte order mark, padding and control characters."""
        try:
            items = json.loads(data.decode(errors="replace").strip("\x00\ufeff"), strict=False)
        except (ValueError, RecursionError):
            items = None
        is_frame = isinstance(items, list) and len(items) >= 2 and type(items[1]) in (str, int)
        return cls(data, items if is_frame else [])

    def item(self, index: int) -> Any:
        return self.items[index] if index < len(self.items) else None
