"""A site's addresses: ports that outlast a restart, and warnings about loopback."""

import fcntl
import random
import socket
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path
from typing import TypeVar

from wattherd.domain.addresses import is_loopback
from wattherd.domain.errors import SetupError
from wattherd.domain.settings import Settings
from wattherd.domain.settings.console import ConsoleSettings
from wattherd.domain.settings.ocpp import OcppSettings, TlsSettings

LOOPBACK = "127.0.0.1"
# Below those that the system hands out, so that no connection takes ours before the server does.
_QUIET_PORTS = range(15_000, 32_000)
PORTS_FOLDER = "ports"
Listener = TypeVar("Listener", ConsoleSettings, OcppSettings, TlsSettings)


def claim_port(host: str, port: int) -> int:
    """The port if it is free, or for 0 any free one."""
    for _ in range(0 if port else 50):
        with suppress(SetupError):
            return claim_port(host, random.SystemRandom().choice(_QUIET_PORTS))
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        with socket.create_server((host, port), family=family) as probe:
            return int(probe.getsockname()[1])
    except OSError as error:
        raise SetupError(f"cannot listen on {host}:{port}: {error.strerror}") from None


def lasting_port(state_dir: Path, name: str, host: str, exits: ExitStack) -> int:
    """A free port the first time, and the same one after that.

    Its file stays locked until `exits` closes, so that each replica on a machine has its own.
    """
    try:
        (state_dir / PORTS_FOLDER).mkdir(parents=True, exist_ok=True)
        for replica in count(1):
            path = state_dir / PORTS_FOLDER / (name if replica == 1 else f"{name}-{replica}")
            file = exits.enter_context(path.open("a+"))
            with suppress(BlockingIOError):
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
        kept = int(path.read_text() or 0)
        if not kept:
            path.write_text(f"{(kept := claim_port(host, 0))}\n")
    except (OSError, ValueError) as error:
        raise SetupError(f"cannot keep the {name} port in {state_dir}: {error}") from None
    try:
        return claim_port(host, kept)
    except SetupError as error:
        raise SetupError(
            f"{error}. That is this site's {name} port: free it, or delete {path} to take another"
        ) from None


def with_lasting_ports(service: str, settings: Settings, exits: ExitStack) -> Settings:
    """The settings, with a port for each of the service's that is left at 0."""

    def fixed(listener: Listener, name: str, host: str) -> Listener:
        port = listener.port or lasting_port(settings.servers.state_dir, name, host, exits)
        return listener.model_copy(update={"port": port})

    if service == "console":
        console = fixed(settings.console, "console", settings.console.host)
        return settings.model_copy(update={"console": console})
    if service != "gateway":
        return settings
    ocpp = settings.ocpp
    if ocpp.tls:
        ocpp = ocpp.model_copy(update={"tls": fixed(ocpp.tls, "ocpp-tls", ocpp.host)})
    if not (ocpp.tls and ocpp.tls.only):
        ocpp = fixed(ocpp, "ocpp", ocpp.host)
    return settings.model_copy(update={"ocpp": ocpp})


def loopback_warnings(settings: Settings, *, can_be_set: bool) -> list[str]:
    """What to say with the addresses at which a system listens."""
    hosts = {"ocpp.host": settings.ocpp.host, "console.host": settings.console.host}
    if not settings.servers.mqtt_url:
        hosts["servers.mqtt_host"] = settings.servers.mqtt_host
    local = ", ".join(key for key, host in hosts.items() if is_loopback(host))
    how = f' For other devices, set {local} to "0.0.0.0".' if can_be_set else ""
    return [f"Only this machine can reach the loopback addresses.{how}"] if local else []
