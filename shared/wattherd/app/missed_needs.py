"""Tells of each driver whose need will be missed: at least once, and by one replica."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from wattherd.app.needs.risk import CAUSES, Risk, is_stated
from wattherd.app.ports import Store
from wattherd.domain.needs import LiveSession, Need
from wattherd.domain.time import MINUTE, to_iso

LASTS_S = 2 * MINUTE
"""A risk must last this long, so that a charger's reconnection alarms nobody."""
RETRY_S = 30
_BATCH = 200

Alert = dict[str, Any]


class MissedNeeds:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._since: dict[str, float] = {}
        self._told: set[str] = set()
        self.failing = False

    def due(self, at_risk: Iterable[tuple[LiveSession, Need, Risk]], now: float) -> list[Alert]:
        missing = {
            # A driver who asks for something else is told again if that is missed too.
            f"{session.id}:{session.request.checksum}": (session, need, risk)
            for session, need, risk in at_risk
            if is_stated(need)
        }
        self._since = {key: self._since.get(key, now) for key in missing}
        self._told &= missing.keys()
        due = [k for k in missing if k not in self._told and now - self._since[k] >= LASTS_S]
        self.failing &= bool(due)
        return [self._alert(key, *missing[key], now) for key in due[:_BATCH]]

    def deliver(self, alerts: Sequence[Alert], send: Callable[[Alert], bool]) -> None:
        """Stops at the first that fails, which is tried again after `RETRY_S`."""
        choices = self._store.choices
        for alert in alerts:
            task = f"told:{alert['id']}"
            if choices.claim(task, RETRY_S):
                self.failing = not send(alert)
                if self.failing:
                    return
                choices.finish(task)
            if choices.is_finished(task):
                self._told.add(alert["id"])

    def _alert(self, key: str, session: LiveSession, need: Need, risk: Risk, now: float) -> Alert:
        roster, place = self._store.records.accounts.roster(), (session.charger, session.connector)
        match = roster.match(session.id, session.user, *place, session.arrival)
        account = match and roster.accounts[match.account]
        return {
            "format": 1,
            "type": "need-missed",
            "id": key,
            "at": to_iso(now),
            "session": session.id,
            "charger": session.charger,
            "connector": session.connector,
            "driver": account and account.model_dump(include={"id", "name", "email"}),
            "energy_kwh": round(need.energy_kwh, 2),
            "deadline": to_iso(need.deadline),
            "shortfall_kwh": round(risk.kwh, 2),
            "cause": risk.cause,
            "why": CAUSES.get(risk.cause, risk.cause),
        }
