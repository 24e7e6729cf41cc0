"""The standard's JSON schemas, from the `ocpp` library: strict outbound, tolerant inbound."""

import json
from collections.abc import Callable
from decimal import Decimal
from functools import cache
from importlib import import_module
from typing import Any, Literal

from ocpp.messages import MessageType, get_validator

from wattherd_gateway.csms.fields import Json

Version = Literal["1.6", "2.0.1", "2.1"]
Check = Callable[[Any], str | None]

_TYPES: dict[str, tuple[type, ...]] = {
    "string": (str,),
    "integer": (int,),
    "number": (int, float, Decimal),
    "boolean": (bool,),
}


@cache
def actions(version: Version) -> frozenset[str]:
    enums = import_module(f"ocpp.v{version.replace('.', '')}.enums")
    return frozenset(action.value for action in enums.Action)


def call_fault(version: Version, action: str, payload: Json) -> str | None:
    """What is wrong with a call of ours, judged on its text as the charger will read it."""
    as_read = json.loads(json.dumps(payload, allow_nan=False), parse_float=Decimal)
    fault = checker(version, MessageType.Call, action)(as_read)
    return fault and f"{action}{fault}"


@cache
def checker(version: Version, kind: int, action: str) -> Check:
    """Names a payload's first departure from its schema.

    It runs on every frame, where the library's validator would take most of the gateway's time.
    """
    # Binary floats would refuse legal multiples of 0.1.
    schema = get_validator(kind, action, version, parse_float=Decimal).schema
    return _compile(schema, schema.get("definitions", {}))


def _compile(schema: Json, definitions: Json) -> Check:
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rpartition("/")[2]]
    kind = schema.get("type")
    if kind == "object":
        return _object(schema, definitions)
    if kind == "array":
        return _array(schema, definitions)
    return _scalar(schema, kind) if kind else lambda _: None


def _object(schema: Json, definitions: Json) -> Check:
    checks = {name: _compile(s, definitions) for name, s in schema.get("properties", {}).items()}
    required = frozenset(schema.get("required", ()))
    closed = schema.get("additionalProperties") is False

    def check(value: Any) -> str | None:
        if not isinstance(value, dict):
            return " is not an object"
        if not required <= value.keys():
            return f".{min(required - value.keys())} is missing"
        for name, item in value.items():
            if name in checks:
                if fault := checks[name](item):
                    return f".{name}{fault}"
            elif closed:
                return f".{name[:40]} is not a known field"
        return None

    return check


def _array(schema: Json, definitions: Json) -> Check:
    check_item = _compile(schema.get("items", {}), definitions)
    fewest, most = schema.get("minItems", 0), schema.get("maxItems", float("inf"))

    def check(value: Any) -> str | None:
        if not isinstance(value, list) or not fewest <= len(value) <= most:
            return " is not a list of an allowed length"
        return next(filter(None, map(check_item, value)), None)

    return check


def _scalar(schema: Json, kind: str) -> Check:
    types, allowed = _TYPES[kind], frozenset(schema.get("enum", ()))
    longest, low, high, step = map(schema.get, ("maxLength", "minimum", "maximum", "multipleOf"))

    def check(value: Any) -> str | None:
        if type(value) not in types:
            return f" is not of type {kind}"
        if allowed and value not in allowed:
            return " is not a listed value"
        if longest is not None and len(value) > longest:
            return " is too long"
        if (low is not None and value < low) or (high is not None and value > high):
            return " is out of range"
        if step is not None and not (abs(value) < 1e15 and Decimal(str(value)) % step == 0):
            return f" is not a multiple of {step}"
        return None

    return check
