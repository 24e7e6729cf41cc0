"""Fetches prices from APIs that need no key. The file readers know their replies."""

import json
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from wattherd.domain.errors import InputError
from wattherd.domain.series import Prices
from wattherd.domain.settings.feeds import ApiSettings
from wattherd.domain.time import MINUTE, to_datetime, to_iso
from wattherd.files.prices import join_prices, read_price_file
from wattherd.files.reading import ReadOptions
from wattherd.files.source import unpack
from wattherd.files.zones import zone_code
from wattherd_forecaster.feeds.polled import PolledFeed, Query, RequestError, TooLongError

log = logging.getLogger(__name__)

MAX_PAGES = 10
PAGE_GAP_S = 1.1
"""Energi Data Service allows one request a second."""


@dataclass(frozen=True)
class Preset:
    publisher: str
    origin: str
    request: Callable[[str, float, float], tuple[str, Query]]
    """The path and the query, for a zone or tariff and a period."""
    listing: str
    """The key of the reply's list."""
    following: Callable[[dict[str, Any], int, int], Query] = lambda reply, pages, rows: {}
    """What to add to the query for the next page, if there is one."""
    nothing: tuple[int, ...] = (204,)
    """The statuses that mean no prices yet."""


def _energy_charts(zone: str, start: float, end: float) -> tuple[str, Query]:
    # Its end is inclusive.
    return "/price", {"bzn": zone, "start": int(start), "end": int(end - MINUTE)}


def _energi_data_service(zone: str, start: float, end: float) -> tuple[str, Query]:
    first, last = (f"{to_datetime(t, 'Europe/Copenhagen'):%Y-%m-%dT%H:%M}" for t in (start, end))
    area = json.dumps({"PriceArea": [zone.removesuffix("-LU")]})
    return "/dataset/DayAheadPrices", {"start": first, "end": last, "filter": area, "limit": 0}


def _octopus(tariff: str, start: float, end: float) -> tuple[str, Query]:
    product = tariff.removeprefix("E-1R-")[:-2]
    path = f"/v1/products/{product}/electricity-tariffs/{tariff}/standard-unit-rates/"
    return path, {"period_from": to_iso(start), "period_to": to_iso(end), "page_size": 1500}


PRESETS = {
    "energy-charts": Preset(
        "Energy-Charts",
        "https://api.energy-charts.info",
        _energy_charts,
        "price",
        nothing=(204, 404),
    ),
    "energi-data-service": Preset(
        "Energi Data Service",
        "https://api.energidataservice.dk",
        _energi_data_service,
        "records",
        lambda reply, pages, rows: {"offset": rows} if rows < reply.get("total", 0) else {},
    ),
    "octopus-agile": Preset(
        "Octopus",
        "https://api.octopus.energy",
        _octopus,
        "results",
        # The link itself is not followed, so that no reply can send us to another server.
        lambda reply, pages, rows: {"page": pages + 1} if reply.get("next") else {},
    ),
}


class PresetFeed(PolledFeed):
    def __init__(self, settings: ApiSettings, options: ReadOptions, timezone: str) -> None:
        self.name, self._preset = settings.preset, PRESETS[settings.preset]
        super().__init__(self._preset.publisher, settings, timezone)
        zone = options.price_zone or ""
        self._wanted = settings.tariff or zone_code(zone) or zone
        self._origin = (settings.url or self._preset.origin).rstrip("/")
        self._options = replace(options, price_zone=None) if settings.tariff else options
        self._licence = ""

    def _ask(self, start: float, end: float) -> Prices | None:
        if (reply := self._whole_reply(start, end)) is None:
            return None
        self._note_licence(str(reply.get("license_info", ""))[:500])
        try:
            [source] = unpack(f"{self._publisher}'s reply", json.dumps(reply).encode())
            return join_prices([read_price_file(source, self._options)], self._options).data
        except InputError as error:
            raise RequestError(str(error)) from None

    def _whole_reply(self, start: float, end: float) -> dict[str, Any] | None:
        """With the rows of all pages, since only its neighbours show how long an interval is."""
        preset, rows, reply = self._preset, list[object](), dict[str, Any]()
        path, query = preset.request(self._wanted, start, end)
        for page in range(1, MAX_PAGES + 1):
            status, body = self._get(self._origin + path, query, *preset.nothing)
            if status in preset.nothing:
                if body.lstrip().startswith(b"<"):
                    raise RequestError(f"{self._publisher} answered HTTP {status}; check api.url")
                break
            try:
                reply = json.loads(body)
                rows += (listed := reply[preset.listing] or [])
                following = preset.following(reply, page, len(rows))
            except (ValueError, LookupError, TypeError, RecursionError):
                raise RequestError(f"{self._publisher}'s reply is not the JSON we know") from None
            if not (listed and following):
                break
            query |= following
            time.sleep(PAGE_GAP_S)
        else:
            raise TooLongError(f"{self._publisher}'s reply has more than {MAX_PAGES} pages")
        return reply | {preset.listing: rows} if any(row is not None for row in rows) else None

    def _note_licence(self, licence: str) -> None:
        """Energy-Charts gives some zones' prices for private use only."""
        if licence != self._licence:
            log.info("the prices have a licence", extra={"feed": self.name, "licence": licence})
        self._licence = licence
