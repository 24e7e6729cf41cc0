"""Runs servers and services on this machine, each as a process of its own."""

import fcntl
import json
import os
import select
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from wattherd.app.edits import check_edits
from wattherd.app.terms import keep_terms, kept_apart
from wattherd.domain.errors import SetupError
from wattherd.domain.settings import Settings
from wattherd.domain.settings.servers import ServerSettings
from wattherd.files.durable import write_durably
from wattherd.local import servers
from wattherd.local.processes import Child
from wattherd.local.programs import find_program
from wattherd.messaging.access import OPERATOR
from wattherd.runtime.addresses import LOOPBACK, lasting_port
from wattherd.runtime.clock import make_clock
from wattherd.runtime.config import URL_VARIABLES, load_settings
from wattherd.runtime.secrets import Secrets
from wattherd.storage.errors import STORE_ERRORS
from wattherd.storage.redis.connection import check_rights
from wattherd.storage.store import LiveStore

READY_TIMEOUT_S = 180.0
SERVERS = ("mosquitto", "redis")
RUNNING_FILE = "running.json"


@dataclass
class Stack:
    config: Path
    bare_urls: dict[str, str]
    """`mqtt_url` and `redis_url`, to which each service adds its own password."""
    secrets: Secrets
    logs: Path | None
    children: dict[str, Child] = field(default_factory=dict)
    """The servers that we started, then the services."""
    urls: dict[str, dict[str, str]] = field(default_factory=dict)
    """What each service serves: `metrics_url`, and any more."""
    modules: dict[str, str] = field(default_factory=dict)
    """For a service that is to run under another module than `wattherd`."""
    chargers_url: str | None = None
    """The public port of a broker that we started."""

    @property
    def mqtt_url(self) -> str:
        """With the operator's password."""
        return self.secrets.mqtt_url(self.bare_urls["mqtt_url"], OPERATOR)

    @property
    def public_mqtt_url(self) -> str:
        """The same, at the port that chargers use."""
        return self.secrets.mqtt_url(self.chargers_url or self.bare_urls["mqtt_url"], OPERATOR)

    @property
    def redis_url(self) -> str:
        return self.secrets.redis_url(self.bare_urls["redis_url"])

    def store(self, settings: Settings) -> AbstractContextManager[LiveStore]:
        return closing(LiveStore.at(self.redis_url, settings, make_clock(settings.clock).now))

    def take_up(self, settings: Settings) -> list[str]:
        """Put the config in force, or refuse it. Returns notes on the days that keep other terms.

        If the store is away, the services wait for it and do this themselves.
        """
        with suppress(*STORE_ERRORS), self.store(settings) as store:
            store.wait_until_loaded()
            store.check_format()
            check_edits(store, store.now())
            keep_terms(store, store.now())
            return kept_apart(store, store.now())
        return []

    def start(self, services: Sequence[str]) -> None:
        """Start services, or start them again, and wait until each is ready.

        Further replicas are named like `dispatcher#2`.
        """
        environment = {
            # Several small processes share the cores better than their thread pools do.
            "OMP_NUM_THREADS": "1",
            "OPENBLAS_NUM_THREADS": "1",
            **os.environ,
            **{variable: self.bare_urls[name] for name, variable in URL_VARIABLES.items()},
        }
        for name in services:
            service = name.partition("#")[0]
            argv = [sys.executable, "-P", "-m", self.modules.get(service, "wattherd")]
            argv += ["run", service, "--config", str(self.config), "--json"]
            log = self.logs / f"{name}.log" if self.logs else None
            if name in self.children:
                self.children[name].stop()
            self.children[name] = Child(name, argv, log, environment=environment, read_stdout=True)
        deadline = time.monotonic() + READY_TIMEOUT_S
        for name in services:
            self.urls[name] = _await_ready(self.children[name], deadline)

    def check(self) -> None:
        for child in self.children.values():
            child.check()

    def stop_services(self) -> None:
        services = [child for name, child in self.children.items() if name not in SERVERS]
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


class AlreadyRunningError(SetupError):
    """Another launcher holds the state folder."""


@contextmanager
def launch(config: Path, *, throwaway: bool = False, quiet: bool | None = None) -> Iterator[Stack]:
    """The configured servers, or local ones, ready for `Stack.start`.

    A `throwaway` run always gets servers of its own, which keep nothing, and let in clients with
    no password unless there are secrets already. A `quiet` one, as it is by default, logs to files
    in the state folder and not to standard error.
    """
    settings = load_settings(config, role=None)
    folder, secrets = settings.servers.state_dir, Secrets(settings.servers.secrets_dir)
    if not folder.exists():
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # It will hold a token and drivers' data, beside a config that people commit.
        (folder / ".gitignore").write_text("*\n")
    logs = folder / "logs" if (throwaway if quiet is None else quiet) else None
    if logs:
        logs.mkdir(exist_ok=True)
    with ExitStack() as exits:
        try:
            lock = exits.enter_context((folder / "lock").open("w"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise AlreadyRunningError(f"another Wattherd is running on {folder}") from None
        given = {} if throwaway else settings.servers.model_dump(include=set(URL_VARIABLES))
        stack = Stack(config.resolve(), {k: url for k, url in given.items() if url}, secrets, logs)
        starts_servers = stack.bare_urls.keys() != URL_VARIABLES.keys()
        if starts_servers and (secrets.exist or not throwaway):
            secrets.make(settings)
        elif starts_servers and servers.keeps_accounts(find_program("redis-server")):
            secrets.make_redis_accounts(settings)
        _start_servers(stack, settings.servers, exits, durable=not throwaway)
        exits.callback(stack.stop_services)
        running = folder / RUNNING_FILE
        write_durably(running, json.dumps(stack.bare_urls).encode(), replace=True, private=True)
        exits.callback(running.unlink, missing_ok=True)
        yield stack
        # Services ride out a refusal, so a demo or a drill would only come out wrong.
        if "redis" in stack.children and stack.urls:
            check_rights(stack.redis_url)


def _start_servers(stack: Stack, settings: ServerSettings, exits: ExitStack, durable: bool) -> None:
    folder, tls = settings.state_dir, settings.tls
    secrets = stack.secrets if stack.secrets.exist else None
    if "mqtt_url" not in stack.bare_urls:
        broker = exits.enter_context(
            servers.mosquitto(
                folder / "mosquitto",
                durable=durable,
                host=settings.mqtt_host,
                port=settings.mqtt_port or lasting_port(folder, "mqtt", settings.mqtt_host, exits),
                secrets=secrets,
                tls=tls,
                services_port=lasting_port(folder, "mqtt-services", LOOPBACK, exits),
            )
        )
        stack.bare_urls["mqtt_url"] = broker.services_url or broker.url
        stack.chargers_url, stack.children["mosquitto"] = broker.url, broker.child
    if "redis_url" not in stack.bare_urls:
        store = exits.enter_context(
            servers.redis(
                folder / "redis",
                durable=durable,
                port=settings.redis_port or lasting_port(folder, "redis", LOOPBACK, exits),
                secrets=stack.secrets,
                tls=tls,
            )
        )
        stack.bare_urls["redis_url"], stack.children["redis"] = store.url, store.child


def is_running(state_dir: Path) -> bool:
    """Whether a launcher holds the state folder."""
    try:
        with (state_dir / "lock").open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except (BlockingIOError, FileNotFoundError) as error:
        return isinstance(error, BlockingIOError)
    return False


def running_urls(config: Path) -> tuple[str, str]:
    """The MQTT and Redis URLs, with the operator's passwords, of the system that is running."""
    settings = load_settings(config).servers
    if settings.mqtt_url and settings.redis_url:
        return settings.mqtt_url, settings.redis_url
    try:
        found = json.loads((settings.state_dir / RUNNING_FILE).read_text())
    except FileNotFoundError:
        raise SetupError(f"nothing is running; start it: wattherd up --config {config}") from None
    secrets = Secrets(settings.secrets_dir)
    return secrets.mqtt_url(found["mqtt_url"], OPERATOR), secrets.redis_url(found["redis_url"])
