"""Which topics each account on the broker may read and write."""

from collections.abc import Iterable
from typing import NamedTuple

from wattherd.domain.ids import escape
from wattherd.domain.settings import Settings
from wattherd.messaging import topics

OPERATOR = "operator"


class Topics(NamedTuple):
    """Filters below the prefix, separated by spaces."""

    read: str
    write: str


_FROM_CHARGERS = "chargers/+/event chargers/+/telemetry chargers/+/status chargers/+/ack"
_TO_CHARGERS = "chargers/+/command chargers/+/receipt"
_NEWS = "areas/+/changed areas/+/sessions areas/+/limits"

ROLES = {
    "ingest": Topics(
        f"{_FROM_CHARGERS} meters/+/reading areas/+/limit",
        f"chargers/+/receipt meters/+/reading {_NEWS}",
    ),
    "forecaster": Topics("portfolios/+/prices", "areas/+/forecast portfolios/+/forecast"),
    "optimizer": Topics(
        "areas/# portfolios/#",
        "areas/+/plan areas/+/share areas/+/flex portfolios/+/bid portfolios/+/position",
    ),
    "dispatcher": Topics("areas/#", "chargers/+/command areas/+/cars"),
    "gateway": Topics(_TO_CHARGERS, _FROM_CHARGERS),
    "ledger": Topics("portfolios/#", "portfolios/+/settled"),
    "console": Topics("areas/# portfolios/#", "areas/# portfolios/+/settle"),
    "grid": Topics(
        "areas/+/grid-event",
        "areas/+/limits areas/+/grid-receipt areas/+/grid-report portfolios/+/settle",
    ),
    "simulator": Topics(
        f"{_TO_CHARGERS} drill/#", f"{_FROM_CHARGERS} meters/+/reading portfolios/+/prices"
    ),
    OPERATOR: Topics(
        "#", "areas/# portfolios/+/prices portfolios/+/cleared portfolios/+/settle drill/#"
    ),
}


# Escaping leaves no `@` in a charger's name, so no charger can pass for anything else.


def role_account(role: str) -> str:
    return f"@{role}"


def charger_account(charger: str) -> str:
    return escape(charger)


def meter_account(meter: str) -> str:
    return f"meter@{escape(meter)}"


def script_account(name: str) -> str:
    """With the operator's rights. On the broker's public port, an account has one connection."""
    return f"script@{escape(name)}"


def access_list(settings: Settings, accounts: Iterable[str] = (), *, in_turns: bool = False) -> str:
    """Mosquitto's `acl_file`. Services that step `in_turns` also get the coordinator's topics."""
    own = f"{topics.PREFIX}chargers/%u"
    lines = [f"pattern write {own}/{kind}" for kind in ("event", "telemetry", "status", "ack")]
    lines += [f"pattern read {own}/{kind}" for kind in ("command", "receipt")]
    for role, allowed in ROLES.items():
        if role == "simulator" and settings.simulator is None:
            continue
        lines += _grants(role_account(role), allowed)
        if in_turns:
            lines.append(f"topic readwrite {topics.PREFIX}clock/#")
        if role == "ingest":
            lines += [f"topic read {meter.mqtt.topic}" for meter in settings.meters if meter.mqtt]
    for meter in settings.meters:
        written = meter.mqtt.topic if meter.mqtt else topics.topic("meters", meter.id, "reading")
        lines += ["", f"user {meter_account(meter.id)}", f"topic write {written}"]
    for account in accounts:
        if account.startswith(script_account("")):
            lines += _grants(account, ROLES[OPERATOR])
    return "\n".join(lines) + "\n"


def _grants(account: str, allowed: Topics) -> list[str]:
    lines = ["", f"user {account}"]
    for right, filters in zip(allowed._fields, allowed, strict=True):
        lines += [f"topic {right} {topics.PREFIX}{each}" for each in filters.split()]
    return lines
