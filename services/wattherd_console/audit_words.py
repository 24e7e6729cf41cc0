"""Entries of the audit trail as sentences."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any
from urllib.parse import unquote

from wattherd.domain.audit import AuditEntry
from wattherd.domain.time import from_iso, to_datetime

_SENTENCES = {
    "admit charger": ("Admitted or changed charger {charger[id]} on {charger[node]}",),
    "apply preferences": ("Applied a driver\u2019s saved choices",),
    "assign sessions": ("Billed to account {account}: {sessions}", "Billed sessions to an account"),
    "boost session": ("Boosted session {target}",),
    "cancel grid event": ("Cancelled grid event {target}",),
    "choose offer": ("Accepted an offer for session {target}",),
    "close month": ("Closed {month} for portfolio {portfolio}",),
    "create token": (
        "Made a link for connector {connector} of charger {charger}",
        "Made a link for charger {charger}",
        "Made a link for account {driver}",
        "Made a token for {name}, as {role}",
        "Made a token or a link",
    ),
    "describe car": ("Described the car of session {target}: {told}", "Described a car"),
    "end sign in": ("Signed {name} out",),
    "erase driver": ("Erased an account, which is now {id}", "Erased an account"),
    "import chargers": ("Imported chargers: {ids}",),
    "import drivers": ("Imported accounts: {ids}", "Imported accounts"),
    "import history": ("Imported {told}",),
    "lift limit": ("Lifted the limit {target}",),
    "move charger": ("Moved charger {charger[id]} to {charger[node]}",),
    "operate charger": ("Sent \u201c{action}\u201d to charger {id}",),
    "remove charger": ("Removed charger {id} ({how})", "Removed charger {target}"),
    "remove node": ("Removed node {id}",),
    "remove tag": ("Removed tag {id}", "Removed a tag"),
    "rename area": ("Renamed area {old} to {new}",),
    "rename portfolio": ("Renamed portfolio {old} to {new}",),
    "restate days": ("Restated portfolio {portfolio} from {since}",),
    "resume session": ("Put session {target} back on its plan",),
    "revoke token": ("Revoked the token of {name}", "Revoked token {id}", "Revoked a token"),
    "save driver": ("Ended account {id} as of {until}", "Saved account {id}", "Saved an account"),
    "save nodes": ("Saved nodes: {nodes}",),
    "save tags": ("Saved tags: {tags}", "Saved tags"),
    "send grid event": ("Sent grid event {id} for {node}",),
    "set charger login": ("Set the login of charger {id}",),
    "set limit": (
        "Limited {node} to {limit_kw} kW from {start} until {end}",
        "Limited {node} to {limit_kw} kW until {end}",
    ),
    "set preferences": ("Saved their choices for later sessions",),
    "state need": ("Asked for {energy_kwh} kWh by {departure} for session {target}",),
    "state session need": ("Asked for {energy_kwh} kWh by {departure} for session {target}",),
    "stop session": ("Stopped session {target}",),
}
"""The first that the entry has the facts for is used: an erasure takes some away."""
_TIMES = ("start", "end", "departure", "until")
_LISTED = 5
_PHRASES = {
    "battery_kwh": "a battery of {:g} kWh",
    "soc": "{:.0%} charged",
    "reserve_soc": "a reserve of {:.0%}",
    "last_trip_kwh": "a last trip of {:g} kWh",
    "strike_price_per_mwh": "a strike price of {:g} per MWh",
    "contract": "the \u201c{}\u201d contract",
    "prices": "prices for {[stored]:,} intervals",
    "base_load": "base load for {[stored]:,} intervals",
    "sessions": "sessions ({0[added]:,} new, {0[changed]:,} changed)",
}


def in_words(entry: AuditEntry, timezone: str) -> str:
    body = entry.body if isinstance(entry.body, dict) else {}
    facts = {key: _shown(key, value, timezone) for key, value in body.items() if value is not None}
    kind, *rest = (
        entry.path.partition("?")[0].removeprefix("/api/v1/").removeprefix("me/").split("/")
    )
    if target := "/".join(rest[:1] if kind == "sessions" else rest):
        facts["target"] = unquote(target)
    if told := [_phrase(key, value, timezone) for key, value in body.items() if value is not None]:
        facts["told"] = ", ".join(told)
    for sentence in _SENTENCES.get(entry.action, ()):
        with suppress(KeyError, TypeError):
            return sentence.format_map(facts) + "."
    about = ", ".join(filter(None, (facts.get("target"), *told)))
    return f"{entry.action.capitalize()}{': ' * bool(about)}{about}"[:300] + "."


def _phrase(key: str, value: Any, timezone: str) -> str:
    if key == "v2g":
        return "may discharge" if value else "no discharging"
    with suppress(KeyError, TypeError, ValueError):
        return _PHRASES[key].format(value)
    if isinstance(value, Mapping):
        parts = (_phrase(*part, timezone) for part in value.items() if part[1] not in (None, {}))
        return f"{key.replace('_', ' ')} ({', '.join(parts)})"
    return f"{key.replace('_', ' ')} {_shown(key, value, timezone)}"


def _shown(key: str, value: Any, timezone: str) -> Any:
    if key in _TIMES and (not isinstance(value, str) or "T" in value):
        with suppress(ValueError, TypeError, OverflowError):
            instant = from_iso(value) if isinstance(value, str) else value
            return f"{to_datetime(instant, timezone):%F %R}"
    if isinstance(value, list):
        names = [
            each.get("id", "a key code") if isinstance(each, Mapping) else each for each in value
        ]
        more = f" and {len(names) - _LISTED:,} more" * (len(names) > _LISTED)
        return ", ".join(map(str, names[:_LISTED])) + more or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:g}" if isinstance(value, float) else value
