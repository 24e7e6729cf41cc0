"""Has a connected OCPP charger do something, through the gateway that holds it."""

from collections.abc import Sequence
from typing import Any

from wattherd.app.audit import Actor
from wattherd.app.ports import Store
from wattherd.domain.errors import InputError, SetupError
from wattherd.domain.stations import Action, Notice, StoredStation
from wattherd.domain.tags import Tag

DONE = ("Accepted", "Unlocked", "Scheduled", "RebootRequired")
_PASSWORDS = ("authorizationkey", "securityctrlr.basicauthpassword")


def are_online(store: Store, stations: Sequence[StoredStation]) -> list[bool]:
    running = store.gateways.urls()
    return [(stored.holder or "").partition(":")[0] in running for stored in stations]


def ask(store: Store, id: str, action: Action, **arguments: Any) -> dict[str, Any]:
    """What the charger answered."""
    if (arguments.get("connector") or 1) > store.fleet.load().charger(id).connectors:
        raise InputError(f"charger {id!r} has no connector {arguments['connector']}")
    if are_online(store, store.stations.get([id])) != [True]:
        raise SetupError(f"charger {id!r} is not connected")
    notice = Notice(kind=action, charger=id, arguments=arguments)
    answer = store.gateways.ask(notice, 2 * store.settings.ocpp.call_timeout_s + 2)
    if answer is None or "error" in answer:
        cause = answer["error"] if answer else "no answer; it may still act"
        raise SetupError(f"charger {id!r}: {cause}")
    return answer


def operate(actor: Actor, id: str, action: Action, **arguments: Any) -> str:
    """Returns the charger's status, which is one of `DONE` unless it declines."""
    if action == "set" and arguments["name"].lower() in _PASSWORDS:
        raise InputError(
            "that would lock the charger out; use `wattherd chargers add ID --new-password` "
            "and enter the password at the charger"
        )
    if action == "start":
        arguments["tag"] = _authorized(actor.store, arguments["tag"]).model_dump()
    status: str = ask(actor.store, id, action, **arguments)["status"]
    if status in DONE:
        # A tag, or a setting's value, may be a secret.
        told = {name: each for name, each in arguments.items() if name not in ("tag", "value")}
        actor.record("operate charger", {"id": id, "action": action, **told})
    return status


def _authorized(store: Store, tag: str) -> Tag:
    listed, settings = store.tags.get(tag), store.settings
    checked = settings.ocpp.authorize == "list" and not settings.servers.admit_any_charger
    if checked and (listed is None or listed.blocked):
        raise InputError(f"the tag {tag!r} may not charge; see `wattherd tags add`")
    return listed or Tag(id=tag, type="Central")
