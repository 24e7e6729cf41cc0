"""Reads and writes the config file."""

import os
import tomllib
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import BaseModel, ValidationError

from wattherd.control.fallbacks import check_fallbacks
from wattherd.control.limits import Limits
from wattherd.domain.errors import InputError
from wattherd.domain.grid import build_areas
from wattherd.domain.model import explain
from wattherd.domain.settings import Settings
from wattherd.files.source import decode
from wattherd.messaging.access import OPERATOR
from wattherd.runtime.secrets import Secrets

FORMAT = 1
MAX_BYTES = 64 * 2**20
URL_VARIABLES = {"mqtt_url": "WATTHERD_MQTT_URL", "redis_url": "WATTHERD_REDIS_URL"}
DATABASE_VARIABLE = "WATTHERD_DATABASE_URL"
PUBLIC_URL_VARIABLES = {"ocpp": "WATTHERD_OCPP_URL", "console": "WATTHERD_CONSOLE_URL"}


def load_settings(path: Path, role: str | None = OPERATOR) -> Settings:
    """The file's settings, with its paths made absolute and the environment's URLs on top.

    URLs with no password get those that the secrets folder has for `role`.
    """
    table = _read_toml(path)
    if isinstance(version := table.get("format"), int) and version > FORMAT:
        raise InputError(
            f"this is config format {version}; this Wattherd reads up to {FORMAT}", file=path
        )
    if isinstance(stated := table.setdefault("servers", {}), dict):
        stated.update({k: os.environ[v] for k, v in URL_VARIABLES.items() if os.environ.get(v)})
        if url := os.environ.get(DATABASE_VARIABLE):
            stated["database_url"] = url
    _add_public_urls(table)
    try:
        settings = Settings.model_validate(table)
    except ValidationError as error:
        raise InputError(explain(error), file=path) from None
    try:
        for area in build_areas(settings.nodes, settings.chargers, settings.timezone).values():
            if any(charger.fallback_kw for charger in area.chargers.values()):
                check_fallbacks(Limits(area))
        anchored: Settings = _anchor(settings, path.resolve().parent)
    except InputError as error:
        raise InputError(error.cause, file=path) from None
    if role is None:
        return anchored
    servers, secrets = anchored.servers, Secrets(anchored.servers.secrets_dir)
    signed = {
        "mqtt_url": servers.mqtt_url and secrets.mqtt_url(servers.mqtt_url, role),
        "redis_url": servers.redis_url and secrets.redis_url(servers.redis_url, role),
        "database_url": servers.database_url and secrets.database_url(servers.database_url, role),
    }
    signed = {name: url for name, url in signed.items() if url}
    return anchored.model_copy(update={"servers": servers.model_copy(update=signed)})


def _add_public_urls(table: dict[str, Any]) -> None:
    """A container cannot see its own outside address. One that the file states holds."""
    for name, variable in PUBLIC_URL_VARIABLES.items():
        url = os.environ.get(variable)
        if not url or not isinstance(served := table.setdefault(name, {}), dict):
            continue
        if not (url.startswith("http:") and "certificate" in served):
            served.setdefault("public_url", url)


def write_settings(settings: Settings, path: Path) -> None:
    table = {"format": FORMAT} | settings.model_dump(
        mode="json", exclude_unset=True, exclude_none=True, by_alias=True
    )
    path.write_text(tomli_w.dumps(table), encoding="utf-8")


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(error.strerror or "cannot be read", file=path) from None
    if len(data) > MAX_BYTES:
        raise InputError(f"a config file is at most {MAX_BYTES >> 20} MiB", file=path)
    text, _ = decode(path, data)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid TOML: {error}", file=path) from None


def _anchor(value: Any, folder: Path) -> Any:
    if isinstance(value, Path):
        if "\0" in str(value):
            raise InputError(f"the path {str(value)!r} has a null character")
        try:
            return folder / value.expanduser()
        except RuntimeError:
            raise InputError(f"the path {str(value)!r} names no user's home folder") from None
    if isinstance(value, tuple):
        items = tuple(_anchor(item, folder) for item in value)
        return value if items == value else items
    if isinstance(value, BaseModel):
        moved = {name: new for name, old in value if (new := _anchor(old, folder)) is not old}
        return value.model_copy(update=moved) if moved else value
    return value
