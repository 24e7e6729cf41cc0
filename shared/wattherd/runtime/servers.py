"""Starts a local Mosquitto and a local Redis."""

import getpass
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from wattherd.domain.errors import SetupError
from wattherd.runtime.processes import Child
from wattherd.runtime.programs import find_program

LOOPBACK = "127.0.0.1"
START_TIMEOUT_S = 60.0

# Mosquitto's defaults silently drop mail past 1,000 queued, stall a batch at 20 in flight,
# and save every half hour. infra/mosquitto.conf has the same settings.
MOSQUITTO_TUNING = """\
max_queued_messages 1000000
max_queued_bytes 536870912
max_inflight_messages 1000
max_packet_size 8388608
autosave_interval 2
set_tcp_nodelay true
"""


@dataclass(frozen=True)
class Server:
    url: str
    child: Child


def free_port() -> int:
    return _claim(LOOPBACK, 0)


def _claim(host: str, port: int) -> int:
    try:
        with socket.create_server((host, port)) as probe:
            return int(probe.getsockname()[1])
    except OSError as error:
        raise SetupError(f"cannot listen on {host}:{port}: {error.strerror}") from None


@contextmanager
def mosquitto(
    folder: Path, *, durable: bool, host: str = LOOPBACK, port: int = 0
) -> Iterator[Server]:
    program = find_program("mosquitto")
    folder.mkdir(parents=True, exist_ok=True)
    port = _claim(host, port)
    config = folder / "mosquitto.conf"
    config.write_text(
        f"listener {port} {host}\n"
        "allow_anonymous true\n"
        # Run as root, it would otherwise switch to a user that cannot write its folder.
        f"user {getpass.getuser()}\n"
        f"persistence {str(durable).lower()}\n"
        f"persistence_location {folder.resolve()}/\n"
        "log_type error\nlog_type warning\n" + MOSQUITTO_TUNING
    )
    child = Child("mosquitto", [program, "-c", config], folder / "mosquitto.log")
    with _listening(child, "mqtt", LOOPBACK if host == "0.0.0.0" else host, port) as server:
        yield server


@contextmanager
def redis(folder: Path, *, durable: bool, port: int = 0) -> Iterator[Server]:
    program = find_program("redis-server")
    folder.mkdir(parents=True, exist_ok=True)
    port = _claim(LOOPBACK, port)
    options = {
        "bind": LOOPBACK,
        "port": str(port),
        "dir": str(folder.resolve()),
        "save": "",
        "appendonly": "yes" if durable else "no",
        # A receipt or a command goes out only after its write, which must outlast a power cut.
        "appendfsync": "always",
    }
    argv = [part for name, value in options.items() for part in (f"--{name}", value)]
    child = Child("redis", [program, *argv], folder / "redis.log")
    with _listening(child, "redis", LOOPBACK, port) as server:
        yield server


@contextmanager
def _listening(child: Child, scheme: str, host: str, port: int) -> Iterator[Server]:
    try:
        deadline = time.monotonic() + START_TIMEOUT_S
        while not _accepts(host, port):
            child.check()
            if time.monotonic() > deadline:
                raise SetupError(f"{child.name} did not listen within {START_TIMEOUT_S:.0f} s")
            time.sleep(0.01)
        yield Server(f"{scheme}://{host}:{port}", child)
    finally:
        child.stop()


def _accepts(host: str, port: int) -> bool:
    try:
        socket.create_connection((host, port), timeout=1).close()
    except OSError:
        return False
    return True
