"""Runs servers and services on this machine, each as a process of its own."""

import fcntl
import json
import os
import select
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from wattherd.domain.errors import SetupError
from wattherd.runtime import servers
from wattherd.runtime.config import URL_VARIABLES, load_settings
from wattherd.runtime.processes import Child

READY_TIMEOUT_S = 180.0


@dataclass
class Stack:
    config: Path
    mqtt_url: str
    redis_url: str
    logs: Path | None
    children: dict[str, Child] = field(default_factory=dict)
    """The servers that we started, then the services."""
    urls: dict[str, dict[str, str]] = field(default_factory=dict)
    """What each service serves: `metrics_url`, and any more."""

    def start(self, services: Sequence[str]) -> None:
        """Start services, or start them again, and wait until each is ready."""
        environment = {
            # Several small processes share the cores better than their thread pools do.
            "OMP_NUM_THREADS": "1",
            "OPENBLAS_NUM_THREADS": "1",
            **os.environ,
            URL_VARIABLES["mqtt_url"]: self.mqtt_url,
            URL_VARIABLES["redis_url"]: self.redis_url,
        }
        for name in services:
            argv = [sys.executable, "-P", "-m", "wattherd", "run", name, "--config", self.config]
            log = self.logs / f"{name}.log" if self.logs else None
            if name in self.children:
                self.children[name].stop()
            self.children[name] = Child(
                name, [*map(str, argv), "--json"], log, environment=environment, read_stdout=True
            )
        deadline = time.monotonic() + READY_TIMEOUT_S
        for name in services:
            self.urls[name] = _await_ready(self.children[name], deadline)

    def check(self) -> None:
        for child in self.children.values():
            child.check()

    def _stop_services(self) -> None:
        services = [c for name, c in self.children.items() if name not in ("mosquitto", "redis")]
        for child in services:
            child.process.terminate()
        for child in services:
            child.stop()


def _await_ready(child: Child, deadline: float) -> dict[str, str]:
    stdout = child.process.stdout
    assert stdout is not None
    if not select.select([stdout], [], [], max(0.0, deadline - time.monotonic()))[0]:
        raise SetupError(f"{child.name} was not ready within {READY_TIMEOUT_S:.0f} s")
    if not (line := stdout.readline()):
        child.process.wait()
        child.check()
    urls: dict[str, str] = json.loads(line)
    return urls


@contextmanager
def launch(config: Path, *, throwaway: bool = False, quiet: bool | None = None) -> Iterator[Stack]:
    """The configured servers, or local ones, ready for `Stack.start`.

    A `throwaway` run always gets servers of its own, which keep nothing. A `quiet` one, as it is
    by default, logs to files in the state folder and not to standard error.
    """
    durable, log_to_files = not throwaway, throwaway if quiet is None else quiet
    settings = load_settings(config).servers
    folder = settings.state_dir
    (folder / "logs" if log_to_files else folder).mkdir(parents=True, exist_ok=True)
    with ExitStack() as exits:
        try:
            fcntl.flock(exits.enter_context((folder / "lock").open("w")), _EXCLUSIVE_OR_FAIL)
        except BlockingIOError:
            raise SetupError(f"another Wattherd is running on {folder}") from None
        children = {}
        mqtt_url, redis_url = (None, None) if throwaway else (settings.mqtt_url, settings.redis_url)
        if mqtt_url is None:
            broker = exits.enter_context(
                servers.mosquitto(
                    folder / "mosquitto",
                    durable=durable,
                    host=settings.mqtt_host,
                    port=settings.mqtt_port,
                )
            )
            mqtt_url, children["mosquitto"] = broker.url, broker.child
        if redis_url is None:
            store = exits.enter_context(
                servers.redis(folder / "redis", durable=durable, port=settings.redis_port)
            )
            redis_url, children["redis"] = store.url, store.child
        logs = folder / "logs" if log_to_files else None
        stack = Stack(config.resolve(), mqtt_url, redis_url, logs, children)
        exits.callback(stack._stop_services)
        _record(folder, stack, exits)
        yield stack


_EXCLUSIVE_OR_FAIL = fcntl.LOCK_EX | fcntl.LOCK_NB
RUNNING_FILE = "running.json"


def _record(folder: Path, stack: Stack, exits: ExitStack) -> None:
    """Leave the URLs where other commands on this config find them."""
    path = folder / RUNNING_FILE
    path.touch(mode=0o600)
    path.write_text(json.dumps({"mqtt_url": stack.mqtt_url, "redis_url": stack.redis_url}))
    exits.callback(path.unlink, missing_ok=True)


def running_urls(config: Path) -> tuple[str, str]:
    """The MQTT and Redis URLs of the system that `config` describes."""
    settings = load_settings(config).servers
    if settings.mqtt_url and settings.redis_url:
        return settings.mqtt_url, settings.redis_url
    try:
        found = json.loads((settings.state_dir / RUNNING_FILE).read_text())
    except FileNotFoundError:
        raise SetupError(f"nothing is running; start it: wattherd up --config {config}") from None
    return found["mqtt_url"], found["redis_url"]
