"""The names of keys.

The part in braces is the Redis Cluster hash tag: one script or transaction may span the keys
of one area, of one portfolio, or of the fleet.
"""

from wattherd.domain.ids import escape

FORMAT = 2
"""Format 1 kept the business records here. Names of keys did not change with that."""
FORMAT_KEY = "wattherd:format"


def area_key(area: str, *parts: str) -> str:
    return ":".join((f"wattherd:v1:{{area:{escape(area)}}}", *parts))


def portfolio_key(portfolio: str, *parts: str) -> str:
    return ":".join((f"wattherd:v1:{{portfolio:{escape(portfolio)}}}", *parts))


def fleet_key(*parts: str) -> str:
    return ":".join(("wattherd:v1:{fleet}", *parts))


def marker_key(beside: str) -> str:
    """A key that holds nothing of value, in the same slot as another."""
    return "wattherd:marker:" + beside[beside.index("{") : beside.index("}") + 1]
