"""Compares the ledger with what the simulated meters saw."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from itertools import zip_longest

from wattherd.domain.positions import Bid

NOTICEABLE_KWH = 0.005
ENERGY_TOLERANCE = 0.001
RECOVERY_LIMIT_S = 10.0


@dataclass(frozen=True)
class LedgerCheck:
    sessions: int = 0
    sessions_lost: int = 0
    sessions_doubled: int = 0
    metered_kwh: float = 0.0
    misbooked_kwh: float = 0.0
    """Session by session, so that errors cannot cancel."""

    @classmethod
    def compare(
        cls, metered_kwh: Mapping[str, float], booked_kwh: Mapping[str, float]
    ) -> "LedgerCheck":
        """By session id. OCPP names sessions itself, so each charger's are paired by their size."""
        metered, booked = _by_charger(metered_kwh), _by_charger(booked_kwh)
        pairs = [
            pair
            for charger in metered.keys() | booked.keys()
            for pair in zip_longest(metered[charger], booked[charger], fillvalue=0.0)
        ]
        return cls(
            sessions=sum(true > NOTICEABLE_KWH for true, _ in pairs),
            sessions_lost=sum(true > NOTICEABLE_KWH and not ours for true, ours in pairs),
            sessions_doubled=sum(ours > NOTICEABLE_KWH and not true for true, ours in pairs),
            metered_kwh=sum(true for true, _ in pairs),
            misbooked_kwh=sum(abs(true - ours) for true, ours in pairs),
        )

    def __add__(self, other: "LedgerCheck") -> "LedgerCheck":
        return LedgerCheck(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    @property
    def energy_error(self) -> float:
        return self.misbooked_kwh / self.metered_kwh if self.metered_kwh else 1.0

    @property
    def agree(self) -> bool:
        whole = not self.sessions_lost and not self.sessions_doubled
        return whole and self.energy_error <= ENERGY_TOLERANCE


def _by_charger(kwh: Mapping[str, float]) -> defaultdict[str, list[float]]:
    found = defaultdict(list)
    for session, energy in sorted(kwh.items(), key=lambda item: -item[1]):
        found[session.partition(":")[0]].append(energy)
    return found


def count_resendings(bids: Sequence[Bid]) -> tuple[int, int]:
    """How many bids were sent again, and how many of all were numbered wrongly."""
    resent = wrong = 0
    latest: dict[object, Bid] = {}
    for bid in bids:
        if before := latest.get((bid.portfolio, bid.day)):
            same_order = (bid.unit, bid.curves) == (before.unit, before.curves)
            resent += same_order
            wrong += bid.id != before.id or (bid.revision == before.revision) != same_order
        latest[bid.portfolio, bid.day] = bid
    return resent, wrong
