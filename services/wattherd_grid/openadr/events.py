"""Turns an OpenADR event into ours."""

import hashlib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from xml.etree.ElementTree import Element

from wattherd.domain.grid_events import MAX_DAYS, MAX_PERIODS, EventPeriod, GridEvent
from wattherd.domain.ids import is_identifier
from wattherd.domain.settings.openadr import VtnSettings
from wattherd.domain.time import DAY, HOUR, MINUTE
from wattherd_grid.openadr.payloads import (
    SIGNAL_NOT_SUPPORTED,
    TARGET_MISMATCH,
    every,
    local_name,
    text,
)

_NUMBER = r"(\d{1,9}(?:\.\d{1,9})?)"
_DURATION = re.compile(
    r"\+?P(?:#Y)?(?:#M)?(?:#W)?(?:#D)?(?:T(?:#H)?(?:#M)?(?:#S)?)?".replace("#", _NUMBER)
)
_DURATION_UNITS_S = (365 * DAY, 30 * DAY, 7 * DAY, DAY, HOUR, MINUTE, 1)
_EXPONENTS = {"p": -12, "n": -9, "micro": -6, "m": -3, "c": -2, "d": -1, "none": 0}
_EXPONENTS |= {"k": 3, "M": 6, "G": 9, "T": 12}
_FAMILIES = {
    "LOAD_DISPATCH": "load",
    "ELECTRICITY_PRICE": "price",
    "ENERGY_PRICE": "price",
    "SIMPLE": "simple",
    "simple": "simple",
}

Asking = Callable[[float], dict[str, float]]
"""From an interval's value to what an `EventPeriod` asks. Empty for nothing."""


class OptOutError(Exception):
    def __init__(self, code: int, cause: str) -> None:
        super().__init__(cause)
        self.code = code


@dataclass(frozen=True)
class Offered:
    """One `oadrEvent`."""

    element: Element

    def _descriptor(self, name: str) -> str:
        return text(self.element, f"eiEvent/eventDescriptor/{name}")

    @property
    def id(self) -> str:
        return self._descriptor("eventID")

    @property
    def modification(self) -> int:
        number = self._descriptor("modificationNumber")
        return int(number) if number.isdecimal() and len(number) <= 10 else 0

    @property
    def status(self) -> str:
        return self._descriptor("eventStatus")

    @property
    def is_test(self) -> bool:
        return self._descriptor("testEvent").lower() not in ("", "false")

    @property
    def wants_answer(self) -> bool:
        return text(self.element, "oadrResponseRequired") != "never" and self.status != "completed"

    def translate(
        self, vtn: VtnSettings, ven_id: str, currency_at: Callable[[str], str]
    ) -> list[GridEvent]:
        """One for each node and signal. Raises `OptOutError`, or `ValueError` for bad data."""
        start, end = self._span(ven_id)
        return [
            GridEvent(
                id=_our_id(vtn, self.id, family, node),
                node=node,
                periods=periods,
                priority=int(self._descriptor("priority") or 0) or None,
                payment_per_mwh=vtn.payment_per_mwh,
                payment_per_hour=vtn.payment_per_hour,
                fine_per_mwh=vtn.fine_per_mwh,
                reference=self.id,
            )
            for node in self._nodes(vtn, ven_id)
            for family, (signal, asking) in self._signals(vtn, currency_at(node)).items()
            if (periods := tuple(_periods(signal, asking, start, end)))
        ]

    def _span(self, ven_id: str) -> tuple[float, float]:
        def stated(path: str) -> str:
            return text(self.element, f"eiEvent/eiActivePeriod/properties/{path}")

        moment = datetime.fromisoformat(stated("dtstart/date-time"))
        start = (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
        # The delay that spreads clients' starts is the same at each revision and restart.
        chance = hashlib.blake2b(f"{ven_id}/{self.id}".encode(), digest_size=4).digest()
        latest_s = seconds(stated("tolerance/tolerate/startafter") or "PT0S")
        start += int(int.from_bytes(chance) / 2**32 * latest_s)
        return start, start + (seconds(stated("duration/duration")) or MAX_DAYS * DAY)

    def _nodes(self, vtn: VtnSettings, ven_id: str) -> list[str]:
        def named(*kinds: str) -> set[str]:
            found = (e for kind in kinds for e in every(self.element, f"eiEvent/eiTarget/{kind}"))
            return {(element.text or "").strip() for element in found}

        vens, resources = named("venID"), named("resourceID")
        names = resources | named("groupID", "groupName")
        nodes = sorted({vtn.targets[name] for name in names & vtn.targets.keys()})
        for_us = ven_id in vens if vens else not names
        if nodes or (for_us and not resources):
            return nodes or [vtn.node]
        raise OptOutError(TARGET_MISMATCH, "it names no target of ours")

    def _signals(self, vtn: VtnSettings, currency: str) -> dict[str, tuple[Element, Asking]]:
        """A level is only a coarse form of the other signals, so it counts where they do not."""
        usable: dict[str, tuple[Element, Asking]] = {}
        refusal = OptOutError(SIGNAL_NOT_SUPPORTED, "none of its signals is supported")
        for signal in every(self.element, "eiEvent/eiEventSignals/eiEventSignal"):
            if family := _FAMILIES.get(text(signal, "signalName")):
                try:
                    usable.setdefault(family, (signal, _asking(family, signal, vtn, currency)))
                except OptOutError as error:
                    refusal = error
        if not usable:
            raise refusal
        return {family: found for family, found in usable.items() if family != "simple"} or usable


def seconds(duration: str) -> float:
    """OpenLEADR writes no time as a bare `P`."""
    parts = _DURATION.fullmatch(duration)
    if parts is None:
        raise ValueError(f"{duration[:40]!r} is not a duration")
    counts = (float(part or 0) for part in parts.groups())
    return sum(count * unit for count, unit in zip(counts, _DURATION_UNITS_S, strict=True))


def _periods(signal: Element, asking: Asking, start: float, end: float) -> Iterator[EventPeriod]:
    """Intervals follow one another from the event's start. One of no duration runs to its end."""
    intervals = every(signal, "intervals/interval")
    if len(intervals) > MAX_PERIODS:
        raise ValueError(f"a signal has at most {MAX_PERIODS} intervals")
    for interval in intervals:
        length_s = seconds(text(interval, "duration/duration") or "PT0S")
        until = min(start + length_s, end) if length_s else end
        asked = asking(float(text(interval, "signalPayload/payloadFloat/value")))
        if asked and start < until:
            yield EventPeriod(start=start, end=until, **asked)
        start = until


def _asking(family: str, signal: Element, vtn: VtnSettings, currency: str) -> Asking:
    type = text(signal, "signalType")
    if family == "simple":
        return lambda level: _level(level, vtn)
    if family == "price" and type in ("price", "priceRelative"):
        per_mwh = 1000 * _scale(signal, "currencyPerKWh", currency, 1.0)
        name = "price_per_mwh" if type == "price" else "surcharge_per_mwh"
        return lambda value: {name: round(value * per_mwh, 6)}
    if family == "load" and type == "multiplier":
        return lambda value: _less("shed_fraction", 1 - value)
    if family == "load" and type in ("setpoint", "delta"):
        kw = _scale(signal, "powerReal", "W", 1000.0) / 1000
        if type == "setpoint":
            return lambda value: {"limit_kw": value * kw}
        sign = -1 if vtn.shed_sign == "negative" else 1
        return lambda value: _less("shed_kw", sign * value * kw)
    raise OptOutError(SIGNAL_NOT_SUPPORTED, f"signals of type {type[:40]!r} are not supported")


def _level(level: float, vtn: VtnSettings) -> dict[str, float]:
    if level not in (0, 1, 2, 3):
        raise ValueError("a level is 0, 1, 2 or 3")
    return _less("shed_fraction", (0.0, *vtn.simple_levels)[int(level)])


def _less(name: str, amount: float) -> dict[str, float]:
    if amount < 0:
        raise OptOutError(SIGNAL_NOT_SUPPORTED, "it asks for more load")
    return {name: amount} if amount else {}


def _scale(signal: Element, item: str, units: str, unstated: float) -> float:
    """What the signal's values are multiplied by to give `units`."""
    stated = next((child for child in signal if every(child, "itemUnits")), None)
    if stated is None:
        return unstated
    exponent = _EXPONENTS.get(text(stated, "siScaleCode") or "none")
    given = text(stated, "itemUnits").replace("J/s", "W")
    if (local_name(stated), given) != (item, units) or exponent is None:
        raise OptOutError(SIGNAL_NOT_SUPPORTED, f"its values are not {item} in {units}")
    return 10.0**exponent


def _our_id(vtn: VtnSettings, event: str, family: str, node: str) -> str:
    id = f"{vtn.id}:{event}:{family}:{node}"
    if is_identifier(id) and "/" not in id:
        return id
    return f"{vtn.id}:{hashlib.blake2b(id.encode(), digest_size=16).hexdigest()}"
