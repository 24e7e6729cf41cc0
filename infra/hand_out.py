"""Gives each container of Compose its own secrets and state, and none of another's.

secrets.sh runs it as root, with every volume below /volumes.
"""

import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from wattherd.domain.settings import Settings
from wattherd.files.durable import write_durably
from wattherd.runtime.config import load_settings
from wattherd.runtime.service import service_names

WATTHERD, MOSQUITTO, REDIS, POSTGRES = 10001, 1883, 999, 999
TOKEN, SPOOL = "console-token", "gateway-spool.sqlite"
BROKER_TLS = """\
listener 8883
use_username_as_clientid true
certfile /run/wattherd/mqtt.pem
keyfile /run/wattherd/mqtt.key
"""


def shares(settings: Settings, site_keys: Path) -> dict[str, dict[str, bytes]]:
    """The files of each container, by name."""
    passwords = settings.servers.secrets_dir
    wanted = {name: [f"redis-{name}", f"mqtt-{name}"] for name in service_names()}
    wanted["console"] += ["database", "redis", "mqtt-operator"]  # Commands run there.
    wanted["mosquitto"] = ["mosquitto.passwd", "mosquitto.acl"]
    wanted["redis"] = ["redis.conf", "redis.accounts"]
    wanted["postgres"] = ["database"]
    keys = {path.name: path for path in site_keys.iterdir() if path.is_file()}
    named = {name: set(_file_names(tables)) for name, tables in _tables(settings).items()}
    named["mosquitto"] = {"mqtt.pem", "mqtt.key"}
    files = {
        name: {key: keys[key].read_bytes() for key in keys.keys() & named.get(name, ())}
        | {file: (passwords / file).read_bytes() for file in own}
        for name, own in wanted.items()
    }
    if "mqtt.pem" in keys:
        files["mosquitto"]["tls.conf"] = BROKER_TLS.encode()
    return files


def _tables(settings: Settings) -> dict[str, Any]:
    """The parts of the config that name each service's files."""
    table = settings.model_dump(exclude={"nodes", "chargers"})
    return {
        "gateway": table["ocpp"],
        "console": table["console"],
        "grid": table["grid"],
        "forecaster": [portfolio["feeds"] for portfolio in table["portfolios"]],
        "ledger": [portfolio["imbalance"] for portfolio in table["portfolios"]],
        "simulator": table["simulator"],
    }


def _file_names(value: Any) -> Iterator[str]:
    if isinstance(value, Path):
        yield value.name
    elif isinstance(value, dict | list | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _file_names(each)


def fill(volume: Path, files: Mapping[str, bytes], owner: int) -> None:
    """With exactly these files. A server may be reading them, so each appears whole."""
    for name, content in files.items():
        (draft := volume / ".draft").touch(0o600)
        draft.write_bytes(content)
        os.chown(draft, owner, owner)
        draft.replace(volume / name)
    for path in volume.iterdir():
        if path.name not in files:
            shutil.rmtree(path) if path.is_dir() else path.unlink()


def divide_state(settings: Settings, volumes: Path) -> None:
    """The ledger keeps the `state` volume, in which earlier releases left all services' files."""
    ledger, console, gateway = (volumes / name for name in ("state", "console", "gateway"))
    for name, volume in ((TOKEN, console), (SPOOL, gateway)):
        if (ledger / name).exists():
            _move(ledger / name, volume / name)
    # Links let the console find the archive, and a backup the spool, where the config says.
    links = {SPOOL: Path("/var/lib/gateway", SPOOL)}
    if settings.archive_folder.is_relative_to(settings.servers.state_dir):
        top = settings.archive_folder.relative_to(settings.servers.state_dir).parts[0]
        (ledger / top).mkdir(exist_ok=True)
        os.chown(ledger / top, WATTHERD, WATTHERD)
        links[top] = Path("/var/lib/ledger", top)
    for name, target in links.items():
        if not (console / name).is_symlink():
            (console / name).symlink_to(target)
    for volume in (ledger, console, gateway):
        os.chown(volume, WATTHERD, WATTHERD)


def _move(source: Path, target: Path) -> None:
    """Between volumes. If it is cut short, the next run finishes it."""
    for suffix in ("-journal", ""):  # SQLite's, after a crash.
        if (each := Path(f"{source}{suffix}")).exists():
            write_durably(Path(f"{target}{suffix}"), each.read_bytes(), replace=True, private=True)
            os.chown(f"{target}{suffix}", WATTHERD, WATTHERD)
    source.unlink()
    Path(f"{source}-journal").unlink(missing_ok=True)


def hand_out(settings: Settings, site_keys: Path, volumes: Path) -> None:
    files = shares(settings, site_keys)
    # PostgreSQL's image wants one for its superuser, who only ever connects from inside.
    files["postgres"]["superuser"] = secrets.token_urlsafe(24).encode()
    owners = {"mosquitto": MOSQUITTO, "redis": REDIS, "postgres": POSTGRES}
    for name, own in files.items():
        fill(volumes / f"{name}-secrets", own, owners.get(name, WATTHERD))
    # So that a backup made there says that it lacks the secrets, and does not take these for them.
    (volumes / "console-secrets").chmod(0o711)
    divide_state(settings, volumes)


if __name__ == "__main__":
    config = Path(os.environ["WATTHERD_CONFIG"])
    hand_out(load_settings(config, role=None), Path("/site/keys"), Path("/volumes"))
