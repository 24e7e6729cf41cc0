"""Stores, publishes and measures each area's flexibility, at least every quarter-hour."""

import logging

from prometheus_client import Counter, Gauge

from wattherd.app.flex.area import SolvedArea, area_flex, renewal_s
from wattherd.domain.flex import AreaFlex
from wattherd.domain.grid import Area
from wattherd.messaging.message import message
from wattherd.runtime.service import Context
from wattherd.runtime.units import JOULES_PER_KWH
from wattherd.storage.redis.flex import encode_flex, flex_key
from wattherd.storage.redis.leases import Leases

log = logging.getLogger(__name__)

_GAUGES = {
    "battery_joules": ("The equivalent battery of the connected cars", "direction"),
    "value_joules": ("The equivalent battery's value (VoDEB) over the next 24 hours",),
    "shed_watts": ("Mean power that the area can shed without missing a need", "minutes"),
    "add_watts": ("Mean power that the area can add without missing a need", "minutes"),
    "timestamp_seconds": ("When the flexibility was worked out",),
}


class Flexibility:
    def __init__(self, context: Context, leases: Leases) -> None:
        self._context, self._leases, registry = context, leases, context.registry
        self._slots: dict[str, float] = {}
        self._gauges = {
            name: Gauge(f"wattherd_flex_{name}", text, ["area", *labels], registry=registry)
            for name, (text, *labels) in _GAUGES.items()
        }
        self._failures = Counter(
            "wattherd_flex_failures", "Slots for which no offer could be made", registry=registry
        )

    def refresh(self, area: Area, now: float, planned: SolvedArea | None) -> None:
        """Call it right after planning. It does nothing until the offers are due again."""
        settings = self._context.settings
        slot = now // renewal_s(settings.planning)
        if self._slots.get(area.id) == slot or not settings.planning.flexibility:
            return
        try:
            flex = area_flex(settings, area, now, planned)
        except Exception:
            # Whatever the cause, charging goes on.
            log.exception("no flexibility is offered for this slot", extra={"area": area.id})
            self._failures.inc()
            self.forget(area.id)
        else:
            if self._leases.write(area.id, flex_key(area.id), encode_flex(flex)):
                self._context.publish(message("areas", area.id, "flex", flex))
                self._measure(flex)
        self._slots[area.id] = slot

    def forget(self, area: str) -> None:
        self._slots.pop(area, None)
        for gauge in self._gauges.values():
            gauge.remove_by_labels({"area": area})

    def _measure(self, flex: AreaFlex) -> None:
        gauges, battery, id = self._gauges, flex.battery, flex.area
        for way, kwh in (("charge", battery.charge_kwh), ("discharge", battery.discharge_kwh)):
            gauges["battery_joules"].labels(id, way).set(kwh * JOULES_PER_KWH)
        value_kwh = float("nan") if battery.value_kwh is None else battery.value_kwh
        gauges["value_joules"].labels(id).set(value_kwh * JOULES_PER_KWH)
        gauges["timestamp_seconds"].labels(id).set(flex.made_at)
        for offer in flex.offers:
            gauges["shed_watts"].labels(id, offer.minutes).set(offer.shed_kw * 1000)
            gauges["add_watts"].labels(id, offer.minutes).set(offer.add_kw * 1000)
