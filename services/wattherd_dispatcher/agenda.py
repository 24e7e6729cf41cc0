"""When each area's next round is due."""

from collections.abc import Collection
from math import inf


class Agenda:
    def __init__(self, round_s: float, gather_s: float) -> None:
        self._round_s, self._gather_s = round_s, gather_s
        self._due_at: dict[str, float] = {}
        self._decided_at: dict[str, float] = {}

    def due(self, areas: Collection[str], now: float) -> list[str]:
        """The longest overdue comes last."""
        due = [area for area in areas if self._due_at.get(area, -inf) <= now]
        return sorted(due, key=lambda area: self._due_at.get(area, -inf))[::-1]

    def has_had_round(self, area: str) -> bool:
        return area in self._decided_at

    def round_made(self, area: str, now: float) -> None:
        self._decided_at[area], self._due_at[area] = now, now + self._round_s

    def reacted(self, area: str, now: float) -> None:
        self._decided_at[area] = now
        self.hasten(area)

    def hasten(self, area: str) -> None:
        """Bring the round forward. News soon after a decision is batched until `gather_s`."""
        if self.has_had_round(area):
            self._due_at[area] = min(self._due_at[area], self._decided_at[area] + self._gather_s)

    def forget(self, area: str) -> None:
        self._due_at.pop(area, None)
        self._decided_at.pop(area, None)
