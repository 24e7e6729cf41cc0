"""Which keys and commands each service's Redis account may use. It takes Redis 7.

Commands use the `default` account, which may do anything.
"""

import hashlib
from collections.abc import Mapping
from typing import NamedTuple

from wattherd.domain.settings import Settings
from wattherd.storage.redis.keys import FORMAT_KEY, fleet_key


class Rights(NamedTuple):
    """Keys as `area:…`, `portfolio:…` or `fleet:…`, separated by spaces. To write is to read."""

    read: str
    write: str
    commands: str = ""


_FLEET = (
    "fleet:version fleet:records fleet:nodes fleet:chargers fleet:admitted "
    "fleet:former-areas fleet:removed"
)
_OWNERSHIP = "fleet:drivers:*"
_TAGS = "fleet:ocpp:tags fleet:ocpp:tags-version"
_CREDENTIALS = "fleet:ocpp:access"
_CONNECTORS = "area:version area:connector:* area:changed:connectors"
_SESSIONS = "area:session:* area:readings:* area:open area:changed:sessions"
_LIVE = f"{_CONNECTORS} {_SESSIONS}"
_LIMITS = "area:limits area:limits:events"  # Whoever reads them drops those that have ended.
_PRICES = "portfolio:prices:*"
_FORECASTS = "area:forecast:* portfolio:forecast:*"
_STATEMENTS = "portfolio:statements portfolio:totals"
_QUOTES = "portfolio:quotes"
_TERMS = "fleet:layout portfolio:terms"
_DEAD_LETTERS = "fleet:dead-letters"
_OCPP = " ".join(
    f"fleet:ocpp:{name}"
    for names in (
        "gateways notices asked:* answer:* trace:* traced:*",
        "station:* commands:* notes:* refusals orphans highest-profile tags-refused",
        "open:* closed:* seen:* transaction-id unreceipted",
    )
    for name in names.split()
)

SERVICES = {
    "ingest": Rights(
        f"{_FLEET} area:archived",
        f"{_LIVE} area:meters area:limits fleet:waiting fleet:ingest-mailboxes {_DEAD_LETTERS} "
        "fleet:replicas:ingest area:epoch:ingest",
    ),
    "forecaster": Rights(
        _FLEET,
        f"{_PRICES} {_FORECASTS} area:history* area:base-load:* {_DEAD_LETTERS}",
    ),
    "optimizer": Rights(
        f"{_FLEET} {_LIVE} {_PRICES} {_FORECASTS} {_STATEMENTS} {_QUOTES} "
        "area:outlets area:meters area:base-load:* area:events* area:history*",
        f"area:plan area:flex area:share portfolio:market {_LIMITS} {_DEAD_LETTERS} "
        "area:history:seen area:history:arrivals "
        "fleet:replicas:planning area:epoch:planning "
        "fleet:replicas:bidding portfolio:epoch:bidding",
    ),
    "dispatcher": Rights(
        f"{_FLEET} {_SESSIONS} area:plan area:meters fleet:replicas:planning",
        f"area:outlets {_CONNECTORS} {_LIMITS} area:base-load:* "
        "fleet:replicas:dispatcher area:epoch:dispatcher",
    ),
    "gateway": Rights(
        f"{_FLEET} {_OWNERSHIP} {_TAGS} {_CREDENTIALS}",
        f"{_OCPP} fleet:waiting",
    ),
    "ledger": Rights(
        f"{_FLEET} area:base-load:* area:events* portfolio:market",
        f"{_STATEMENTS} {_QUOTES} {_PRICES} {_SESSIONS} area:archived area:history* "
        f"{_DEAD_LETTERS} {_TERMS}",
        "+scan",
    ),
    "console": Rights(
        "area:* portfolio:* fleet:*",
        f"{_FLEET} {_OWNERSHIP} {_TAGS} {_CREDENTIALS} {_OCPP} fleet:waiting fleet:console:* "
        "fleet:layout area:plan-history "
        f"{_LIVE} {_LIMITS} area:events* area:load-history area:limit-history area:promising "
        f"{_QUOTES} "
        # Erasure takes a person out of these.
        f"{_STATEMENTS} area:history* area:forecast:* {_DEAD_LETTERS} fleet:bills:*",
        f"+scan +pttl +bgrewriteaof ~{FORMAT_KEY}",
    ),
    "grid": Rights(
        f"{_FLEET} {_LIVE} {_PRICES} area:plan area:base-load:*",
        f"area:events* area:limits:events fleet:openadr:* {_DEAD_LETTERS}",
    ),
    "simulator": Rights("fleet:ocpp:gateways", ""),
}

CHECK_THE_CONFIG = SERVICES.keys() - {"gateway", "simulator"}
"""Those two book nothing, so they need not see sessions or money."""
_AT_START = f"{_TERMS} fleet:renaming {_LIVE} portfolio:totals"
"""What the others read, to refuse a config that does not fit what is stored."""

_ADMIT_ANY_CHARGER = dict.fromkeys(("gateway", "ingest"), "fleet:version fleet:admitted")
"""What they may also write with `servers.admit_any_charger`."""

_EVERY_SERVICE = (
    "+@string +@hash +@list +@set +@sortedset +@stream +@transaction +@connection -@dangerous "
    "+del +exists +expire +pexpire +time +info +cluster|slots +cluster|shards +script|load "
    # Redis checks each command in a script, whichever keys the script names.
    "(+eval +evalsha ~wattherd:*) "
    f"%R~{FORMAT_KEY} (+setnx ~{FORMAT_KEY}) ~wattherd:marker:* ~{fleet_key('replicas:aside:*')}"
)
_GROUPS = {"area": "{area:*}", "portfolio": "{portfolio:*}", "fleet": "{fleet}"}


def store_account(service: str) -> str:
    return f"wattherd-{service}"


def account_rules(settings: Settings, passwords: Mapping[str, str]) -> str:
    """A `user` line of Redis's config for each service in `passwords`."""
    lines = []
    for service, password in passwords.items():
        read, write, commands = SERVICES[service]
        if service in CHECK_THE_CONFIG:
            read += " " + _AT_START
        if settings.servers.admit_any_charger:
            write += " " + _ADMIT_ANY_CHARGER.get(service, "")
        rights = dict.fromkeys(read.split(), "%R~") | dict.fromkeys(write.split(), "~")
        keys = " ".join(right + _pattern(name) for name, right in rights.items())
        hashed = hashlib.sha256(password.encode()).hexdigest()
        rules = f"reset on #{hashed} {_EVERY_SERVICE} {keys} {commands}"
        lines.append(f"user {store_account(service)} {rules.strip()}\n")
    return "".join(lines)


def _pattern(name: str) -> str:
    group, _, rest = name.partition(":")
    return fleet_key(rest).replace("{fleet}", _GROUPS[group])
