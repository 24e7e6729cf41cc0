"""MQTT topics: `wattherd/v1/{group}/{id}/{kind}`."""

from typing import Literal, NamedTuple

from wattherd.domain.ids import escape, unescape

PREFIX = "wattherd/v1/"

Group = Literal["chargers", "meters", "areas", "portfolios", "clock", "drill"]


class Address(NamedTuple):
    group: str
    id: str
    kind: str


def topic(group: Group, id: str, kind: str) -> str:
    return f"{PREFIX}{group}/{escape(id)}/{kind}"


def every(group: Group, kind: str) -> str:
    """The filter for one kind of message from every member of a group."""
    return f"{PREFIX}{group}/+/{kind}"


def parse(topic: str) -> Address:
    group, id, kind = topic.removeprefix(PREFIX).split("/", 2)
    return Address(group, unescape(id), kind)
