"""A new name for an area or a portfolio, and how stored records take it."""

import json
from typing import Any, Literal

from wattherd.domain.grid import Node
from wattherd.domain.model import Identifier, Strict

_FIELDS = {"area": {"area", "node", "parent"}, "portfolio": {"portfolio", "portfolios"}}
_WITH_AN_ID = {"area": "nodes", "portfolio": "portfolio"}
_BY_AREA = {"areas", "peak_kw", "peak_at", "base_peak_kw"}


class Rename(Strict):
    kind: Literal["area", "portfolio"]
    old: Identifier
    new: Identifier

    def of(self, name: str) -> str:
        return self.new if name == self.old else name

    def in_node(self, node: Node) -> Node:
        fields = ("id", "parent") if self.kind == "area" else ("portfolio",)
        return node.model_copy(update={f: self.new for f in fields if getattr(node, f) == self.old})

    def in_json(self, text: str | bytes) -> str:
        """Of a statement, a day's terms, the layout, an event, a limit or a bid."""
        return json.dumps(self._in(json.loads(text), ""), separators=(",", ":"))

    def _in(self, value: Any, field: str) -> Any:
        if isinstance(value, list):
            return [self._in(item, field) for item in value]
        if not isinstance(value, dict):
            return self.of(value) if field in _FIELDS[self.kind] else value
        if field in (*_BY_AREA, "chargers"):  # The keys are users' names, not fields.
            rekey = self.of if self.kind == "area" and field in _BY_AREA else str
            return {rekey(name): self._in(item, "") for name, item in value.items()}
        renamed = {key: self._in(item, key) for key, item in value.items()}
        if field == _WITH_AN_ID[self.kind] and "id" in value:
            renamed["id"] = self.of(value["id"])
        return renamed
