"""Keeps a launched system running."""

import logging
import signal
import time
from typing import Any, NoReturn
from urllib.parse import parse_qsl, urlencode, urlsplit

from wattherd.domain.settings import Settings
from wattherd.local.disk import DiskWatch
from wattherd.local.launcher import Stack
from wattherd.runtime.logs import log_as_json
from wattherd.runtime.service import service_names

log = logging.getLogger(__name__)

LOOK_S = 0.5
RESTART_EVERY_S = 5.0


def services_of(settings: Settings) -> list[str]:
    return [name for name in service_names() if name != "simulator" or settings.simulator]


def addresses(stack: Stack, *, with_secrets: bool) -> dict[str, Any]:
    served = {key: url for urls in stack.urls.values() for key, url in urls.items()}
    servers = {"mqtt_url": stack.public_mqtt_url, "redis_url": stack.redis_url}
    return {
        **{key: url if with_secrets else _without_login(url) for key, url in servers.items()},
        **{key: served.get(key) for key in ("ocpp_url", "api_url")},
        "token": served.get("token") if with_secrets else None,
        "metrics_urls": {name: urls["metrics_url"] for name, urls in stack.urls.items()},
        "config": str(stack.config),
    }


def _without_login(url: str) -> str:
    parts = urlsplit(url)
    query = urlencode([pair for pair in parse_qsl(parts.query) if "password" not in pair[0]])
    return parts._replace(netloc=parts.netloc.rpartition("@")[2], query=query).geturl()


def supervise(stack: Stack, settings: Settings) -> NoReturn:
    """Start again whatever ends. One part's failure must not stop the others."""
    log_as_json("up")
    started_at: dict[str, float] = {}
    accounts = _accounts_changed_at(stack)
    disks = DiskWatch(settings)
    while True:
        time.sleep(LOOK_S)
        disks.look()
        if accounts != (accounts := _accounts_changed_at(stack)) and "mosquitto" in stack.children:
            stack.children["mosquitto"].process.send_signal(signal.SIGHUP)
        for name, child in stack.children.items():
            rested = time.monotonic() - started_at.get(name, -RESTART_EVERY_S) >= RESTART_EVERY_S
            if not child.running and rested:
                status = child.process.returncode
                log.error("a process ended; restarting it", extra={"part": name, "status": status})
                started_at[name] = time.monotonic()
                child.stop()
                child.start()


def _accounts_changed_at(stack: Stack) -> int:
    return stack.secrets.password_file.stat().st_mtime_ns if stack.secrets.exist else 0
