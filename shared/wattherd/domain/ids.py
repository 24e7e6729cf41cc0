"""Users' names, made safe for topics, keys and paths."""

import hashlib
import re
from collections.abc import Container
from functools import lru_cache
from urllib.parse import quote, unquote


def _escape(name: str) -> str:
    """Percent-encode all but letters, digits and `_.-~`, and also a leading dot."""
    quoted = quote(name, safe="")
    return "%2E" + quoted[1:] if quoted.startswith(".") else quoted


escape = lru_cache(maxsize=65536)(_escape)
"""For the fleet's names, which come again and again. Sessions' names would only fill it."""


def unescape(escaped: str) -> str:
    return unquote(escaped)


def connector_id(charger: str, number: int) -> str:
    return f"{escape(charger)}:{number}"


def session_id(charger: str, session: str) -> str:
    """The fleet-wide id of what `charger` calls `session`."""
    return f"{escape(charger)}:{_escape(session)}"


def is_identifier(name: str) -> bool:
    return 1 <= len(name) <= 64 and name.isprintable()


def trimmed(name: str, known: Container[str] = ()) -> str:
    """Without the spaces that come with a pasted id, unless something is stored with them."""
    return name if name in known else name.strip()


def several(text: str) -> list[str]:
    """The ids in a cell or a field, such as `T71;T72`."""
    return [part.strip() for part in re.split(r"[;,|\n]", text) if part.strip()]


def digest(*content: object) -> str:
    """A short id that is the same whenever the content is."""
    return hashlib.blake2b(ascii(content).encode(), digest_size=12).hexdigest()
