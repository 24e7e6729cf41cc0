"""Copies of one charger's frames for the operator, with secrets hidden."""

import re
import time
from collections import deque
from typing import Any

from wattherd.domain.time import Clock, to_iso
from wattherd_gateway.csms.fields import Json, record

HIDDEN = "***"
MAX_DEPTH = 16
TRACE_LEASE_S = 10.0
_SECRET = re.compile(
    r"passw|passphrase|pwd|secret|credential|psk|(auth\w*|api|private|wifi|wlan)[_.]?(key|token)"
    r"|(^|sim|_)pin$|^key$|exi(request|response)",
    re.IGNORECASE,
)
_TAGS = frozenset({"idtag", "parentidtag", "idtoken", "additionalidtoken"})
_VALUES = frozenset({"value", "attributevalue", "actualvalue"})
_URL_PASSWORD = re.compile(r"(?<=://)[^/@\s]+@")


def is_secret(setting: object) -> bool:
    return isinstance(setting, str) and _SECRET.search(setting) is not None


def redact(value: Any, hide_values: bool = False, depth: int = 0) -> Any:
    """Tags count as secrets, since anyone who copies one can start a session."""
    if depth > MAX_DEPTH:
        return HIDDEN
    if isinstance(value, list):
        return [redact(item, hide_values, depth + 1) for item in value]
    if isinstance(value, float) and value - value != 0:
        return str(value)
    if not isinstance(value, dict):
        return _URL_PASSWORD.sub(f"{HIDDEN}@", value) if isinstance(value, str) else value
    hide_values |= is_secret(value.get("key") or record(value.get("variable")).get("name"))
    shown: Json = {}
    for name, item in value.items():
        lowered = name.lower()
        if lowered in _TAGS and not isinstance(item, dict):
            shown[name] = HIDDEN + (str(item)[-2:] if len(str(item)) >= 8 else "")
        elif lowered == "data" or (hide_values and lowered in _VALUES):
            shown[name] = HIDDEN
        else:
            # `key` names a setting, except in a VPN profile, where it is the shared secret.
            secret = is_secret(name) if lowered != "key" else "server" in value
            shown[name] = HIDDEN if secret else redact(item, hide_values, depth + 1)
    return shown


class Tracer:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._until: dict[str, float] = {}
        self._lines: deque[tuple[str, Json]] = deque(maxlen=2000)

    def watch(self, charger: str) -> None:
        is_new, self._until[charger] = charger not in self._until, time.monotonic() + TRACE_LEASE_S
        if is_new:
            self.add(charger, "note", "a gateway is watching")

    def add(self, charger: str, direction: str, content: Any) -> None:
        if charger in self._until:
            line = {"at": to_iso(self._clock.now()), "direction": direction}
            self._lines.append((charger, line | {"content": redact(content)}))

    def drain(self) -> list[tuple[str, Json]]:
        self._until = {id: until for id, until in self._until.items() if until > time.monotonic()}
        return [self._lines.popleft() for _ in range(len(self._lines))]
