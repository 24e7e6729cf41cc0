"""Keeps the base-load forecast of each metered node up to date."""

from wattherd.app.forecast import base_load_to_plan
from wattherd.app.ports import Store
from wattherd.domain.time import DAY, HOUR
from wattherd.forecasting.load import HISTORY_DAYS


class BaseLoadWatch:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._made: dict[str, float] = {}

    def refresh(self, now: float) -> set[str]:
        """The areas that got a new forecast. Each node gets one an hour."""
        settings, renewed = self._store.settings, set()
        for meter in settings.meters:
            if self._made.get(meter.node) == now // HOUR:
                continue
            area = self._store.fleet.load().area_of_node[meter.node].id
            past = self._store.base_load.get(area, meter.node, now - HISTORY_DAYS * DAY, now)
            if len(past):
                ahead = base_load_to_plan(past, now, settings.timezone, settings.forecast)
                self._store.base_load.put_forecast(area, meter.node, ahead, now)
                self._made[meter.node] = now // HOUR
                renewed.add(area)
        return renewed
