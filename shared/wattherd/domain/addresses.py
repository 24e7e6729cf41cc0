"""Who can reach an address."""

from ipaddress import ip_address
from urllib.parse import urlsplit

_IN_COMPOSE = {"ocpp": "WATTHERD_HOST", "console": "WATTHERD_CONSOLE_URL"}


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def reach_warnings(url: str | None, table: str, public_url: str | None) -> list[str]:
    """What to say with a URL that is handed out for another device. `table` is its settings'."""
    if url is None:
        return []
    host = urlsplit(url).hostname or ""
    is_stated = bool(public_url and url.startswith(public_url.rstrip("/")))
    fix = f"set {table}.public_url (with Compose, {_IN_COMPOSE[table]}) to where they find it"
    if is_loopback(host):
        listen = "" if is_stated else f'set {table}.host to "0.0.0.0", and '
        return [f"Only this machine can reach {host}. For other devices, {listen}{fix}."]
    doubt = f"{host} is how Wattherd sees itself. In a container or behind a proxy, other devices"
    return [] if is_stated else [f"{doubt} may not reach that: {fix}."]
