"""Takes in the price files that appear or change in a folder."""

import logging
import os
import time
from dataclasses import replace
from itertools import islice
from pathlib import Path

from wattherd.domain.errors import InputError
from wattherd.domain.series import Prices
from wattherd.domain.settings.feeds import FeedSettings
from wattherd.files import limits
from wattherd.files.prices import read_prices
from wattherd.files.reading import ReadOptions
from wattherd.files.source import is_data_file
from wattherd_forecaster.feeds.feed import Feed

log = logging.getLogger(__name__)

SCAN_EVERY_S = 5
QUIET_S = 10
"""A file this old is whole. A newer one is read once two scans have found it the same."""

Version = tuple[int, int, int, int]
"""When it was written, when it last changed in any way, its size and its inode."""


class FolderFeed(Feed):
    """Files are left where they are. Where they overlap, the one written last holds."""

    name = "folder"

    def __init__(
        self, folder: Path, settings: FeedSettings, options: ReadOptions, timezone: str
    ) -> None:
        super().__init__()
        self._folder = folder
        self._options = replace(
            options,
            timezone=timezone,
            price_timezone=settings.price_timezone,
            price_unit=settings.price_unit,
            date_order=settings.date_order,
            decimal=settings.decimal,
            columns={str(ours): theirs for ours, theirs in settings.columns.items()},
        )
        self._seen: dict[str, Version] = {}
        self._read: dict[str, Version] = {}
        self._trouble = ""

    def _fetch(self, now: float) -> tuple[Prices | None, float]:
        try:
            present = self._scan()
        except (OSError, InputError) as error:
            if str(error) != self._trouble:
                self._fail(str(error))
            self._trouble = str(error)
            return None, SCAN_EVERY_S
        # File times are the machine's, whatever the service's clock says.
        quiet_before_ns = time.time_ns() - QUIET_S * 10**9
        ready = {
            name: version
            for name, version in present.items()
            if self._read.get(name) != version
            and (self._seen.get(name) == version or version[1] < quiet_before_ns)
        }
        self._trouble, self._seen = "", present
        self._read = {name: self._read[name] for name in self._read.keys() & present} | ready
        prices = Prices.empty()
        for name in sorted(ready, key=lambda name: (ready[name][0] // 10**9, name)):
            prices = prices.overlaid(self._prices_in(self._folder / name))
        currency = self._options.currency or prices.currency
        return replace(prices, currency=currency) if len(prices) else None, SCAN_EVERY_S

    def _scan(self) -> dict[str, Version]:
        with os.scandir(self._folder) as listing:
            entries = list(islice(listing, limits.FILES + 1))
        if len(entries) > limits.FILES:
            raise InputError(f"it holds more than {limits.FILES:,} files", file=self._folder)
        present = {}
        for entry in entries:
            try:
                if is_data_file(entry.name) and entry.is_file():
                    stat = entry.stat()
                    present[entry.name] = (
                        stat.st_mtime_ns,
                        stat.st_ctime_ns,
                        stat.st_size,
                        stat.st_ino,
                    )
            except FileNotFoundError:
                continue
        return present

    def _prices_in(self, path: Path) -> Prices:
        try:
            reading = read_prices(path, self._options)
        except InputError as error:
            self._fail(str(error))
            return Prices.empty()
        except Exception as error:
            # Raising would stop the forecaster, and the same file would stop it again on restart.
            self._fail(f"{path}: could not be read ({error!r})")
            return Prices.empty()
        found = reading.found
        facts = {"intervals": len(reading.data), "skipped": found.skipped, "assumed": found.assumed}
        log.info("read prices", extra={"file": str(path), **facts})
        return reading.data
