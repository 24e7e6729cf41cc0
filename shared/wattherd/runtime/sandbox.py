"""A config for trying things out: loopback, free ports, throwaway state, any charger."""

from pathlib import Path

from wattherd.domain.settings import Settings
from wattherd.runtime.config import write_settings
from wattherd.runtime.servers import LOOPBACK


def write_sandbox(folder: Path, base: Settings | None) -> Path:
    """Keeps `base`'s grid and rules, and none of the places that it reads or writes state in."""
    table = (base or Settings()).model_dump(exclude_unset=True, by_alias=True)
    table["servers"] = {"admit_any_charger": True}
    for served in ("ocpp", "console"):
        table[served] = table.get(served, {}) | {"host": LOOPBACK, "port": 0}
    table.get("ledger", {}).pop("archive", None)
    for portfolio in table.get("portfolios", ()):
        portfolio.get("bidding", {}).pop("folder", None)
    config = folder / "wattherd.toml"
    write_settings(Settings.model_validate(table), config)
    return config
