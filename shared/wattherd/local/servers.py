"""Starts a local Mosquitto and a local Redis."""

import os
import re
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlencode

from wattherd.domain.errors import SetupError
from wattherd.domain.settings.servers import ServerTls
from wattherd.local.processes import Child
from wattherd.local.programs import find_program
from wattherd.runtime.addresses import LOOPBACK, claim_port
from wattherd.runtime.secrets import Secrets

START_TIMEOUT_S = 60.0

# infra/mosquitto.conf has the same settings, and says why.
MOSQUITTO_TUNING = """\
max_queued_messages 1000000
max_queued_bytes 536870912
max_inflight_messages 1000
max_packet_size 8388608
autosave_interval 2
set_tcp_nodelay true
"""


@dataclass(frozen=True)
class LocalServer:
    url: str
    """Without a password."""
    child: Child
    services_url: str | None = None
    """Where services connect, if that is elsewhere."""


@contextmanager
def mosquitto(
    folder: Path,
    *,
    durable: bool,
    host: str = LOOPBACK,
    port: int = 0,
    secrets: Secrets | None = None,
    tls: ServerTls | None = None,
    services_port: int = 0,
) -> Iterator[LocalServer]:
    """With `secrets`, it has a second listener for the services, as infra/mosquitto.conf has."""
    program = find_program("mosquitto")
    folder.mkdir(parents=True, exist_ok=True)
    port = claim_port(host, port)
    lines = [
        f"allow_anonymous {str(secrets is None).lower()}",
        f"persistence {str(durable).lower()}",
        f"persistence_location {folder.resolve()}/",
        "persistent_client_expiration 90d",
        "log_type error",
        "log_type warning",
    ]
    if os.geteuid() == 0:
        lines.append("user root")  # Or it would switch to a user that cannot read its files.
    certified = [f"certfile {tls.certificate}", f"keyfile {tls.key}"] if tls else []
    lines += [f"listener {port} {host}", *certified]
    services_url = None
    if secrets:
        services_port = claim_port(LOOPBACK, services_port)
        services_url = _url("mqtt", LOOPBACK, services_port, tls, "ca")
        lines += ["use_username_as_clientid true", f"listener {services_port} {LOOPBACK}"]
        lines += certified
        lines += [f"password_file {secrets.password_file}", f"acl_file {secrets.acl_file}"]
    config = folder / "mosquitto.conf"
    config.write_text("\n".join([*lines, MOSQUITTO_TUNING]))
    child = Child("mosquitto", [program, "-c", config], folder / "mosquitto.log")
    host = LOOPBACK if host == "0.0.0.0" else host
    with _listening(child, host, port):
        yield LocalServer(_url("mqtt", host, port, tls, "ca"), child, services_url)


@contextmanager
def redis(
    folder: Path,
    *,
    durable: bool,
    port: int = 0,
    secrets: Secrets | None = None,
    tls: ServerTls | None = None,
) -> Iterator[LocalServer]:
    program = find_program("redis-server")
    folder.mkdir(parents=True, exist_ok=True)
    port = claim_port(LOOPBACK, port)
    options = {
        "bind": LOOPBACK,
        "port": port,
        "dir": folder.resolve(),
        "save": "",
        "appendonly": "yes" if durable else "no",
        # A receipt or a command goes out only after its write, which must outlast a power cut.
        "appendfsync": "always",
    }
    if tls:
        options |= {"port": 0, "tls-port": port, "tls-auth-clients": "no"}
        options |= {"tls-cert-file": tls.certificate, "tls-key-file": tls.key}
    argv = [part for name, value in options.items() for part in (f"--{name}", str(value))]
    if secrets and secrets.exist:
        argv += ["--include", str(secrets.redis_config)]
    if secrets and keeps_accounts(program):
        argv += ["--include", str(secrets.redis_accounts)]
    child = Child("redis", [program, *argv], folder / "redis.log")
    with _listening(child, LOOPBACK, port):
        yield LocalServer(_url("redis", LOOPBACK, port, tls, "ssl_ca_certs"), child)


def keeps_accounts(program: Path) -> bool:
    """Before version 7, Redis cannot let an account read a key without letting it write."""
    said = subprocess.run([program, "--version"], capture_output=True, text=True, check=False)
    return not re.search(r" v=[0-6]\.", said.stdout)


def _url(scheme: str, host: str, port: int, tls: ServerTls | None, ca_option: str) -> str:
    if tls is None:
        return f"{scheme}://{host}:{port}"
    query = "?" + urlencode({ca_option: tls.ca}) if tls.ca else ""
    return f"{scheme}s://{tls.name}:{port}{query}"


@contextmanager
def _listening(child: Child, host: str, port: int) -> Iterator[None]:
    try:
        wait_for_port(child, host, port)
        yield
    finally:
        child.stop()


def wait_for_port(child: Child, host: str, port: int) -> None:
    deadline = time.monotonic() + START_TIMEOUT_S
    while not _accepts(host, port):
        child.check()
        if time.monotonic() > deadline:
            raise SetupError(f"{child.name} did not listen within {START_TIMEOUT_S:.0f} s")
        time.sleep(0.01)


def _accepts(host: str, port: int) -> bool:
    try:
        socket.create_connection((host, port), timeout=1).close()
    except OSError:
        return False
    return True
