"""A config for trying things out: loopback, free ports, throwaway state, any charger."""

from pathlib import Path
from typing import Any

from wattherd.domain.settings import Settings
from wattherd.runtime.addresses import LOOPBACK
from wattherd.runtime.config import write_settings

_LEFT_OUT = (
    "ocpp.tls",
    "ocpp.public_url",
    "console.certificate",
    "console.key",
    "console.public_url",
    "console.webhook_url",
    "console.webhook_secret_file",
    "grid.openadr",
    "ledger.archive",
    "meters.modbus",
    "portfolios.bidding.folder",
)


def write_sandbox(folder: Path, base: Settings | None) -> Path:
    """Keeps `base`'s grid and rules, and none of its state, secrets or outside connections."""
    base = base or Settings()
    feeds = {f"portfolios.feeds.{name}" for each in base.portfolios for name in each.feeds.polled}
    table = base.model_dump(exclude_unset=True, by_alias=True)
    table["servers"] = {"admit_any_charger": True}
    for served in ("ocpp", "console"):
        table[served] = table.get(served, {}) | {"host": LOOPBACK, "port": 0}
    for path in (*_LEFT_OUT, *feeds):
        _drop(table, *path.split("."))
    config = folder / "wattherd.toml"
    write_settings(Settings.model_validate(table), config)
    return config


def _drop(within: Any, key: str, *below: str) -> None:
    for table in within if isinstance(within, tuple) else (within,):
        if below:
            _drop(table.get(key, {}), *below)
        else:
            table.pop(key, None)
