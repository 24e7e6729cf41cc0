"""Keeps the base-load forecast of each metered node up to date."""

from wattherd.app.forecast import base_load_to_plan
from wattherd.domain.time import DAY, HOUR
from wattherd.forecasting.load import HISTORY_DAYS
from wattherd.runtime.service import Context


class BaseLoadWatch:
    def __init__(self, context: Context) -> None:
        self._settings = context.settings
        self._fleet = context.store.fleet
        self._store = context.store.base_load
        self._made: dict[str, float] = {}

    def refresh(self, now: float) -> set[str]:
        """The areas that got a new forecast. Each node gets one an hour."""
        settings, renewed = self._settings, set()
        for meter in settings.meters:
            if self._made.get(meter.node) == now // HOUR:
                continue
            area = self._fleet.load().area_of_node[meter.node].id
            past = self._store.get(area, meter.node, now - HISTORY_DAYS * DAY, now)
            if len(past):
                ahead = base_load_to_plan(past, now, settings.timezone, settings.forecast)
                self._store.put_forecast(area, meter.node, ahead, now)
                self._made[meter.node] = now // HOUR
                renewed.add(area)
        return renewed
