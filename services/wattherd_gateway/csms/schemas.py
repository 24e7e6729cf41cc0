"""The standard's JSON schemas, as the `ocpp` package ships them.

What we send must fit them. What we receive is used all the same, and its deviations are counted.
"""

import json
from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable
from typing import Any, Literal

from jsonschema_rs import Draft4Validator, ValidationError

Version = Literal["1.6", "2.0.1", "2.1"]


@cache
def _schemas(version: Version) -> dict[str, Traversable]:
    """By message: `Authorize` for the call, and `AuthorizeResponse` for its result."""
    folder = files("ocpp") / f"v{version.replace('.', '')}" / "schemas"
    return {f.name.removesuffix(".json").removesuffix("Request"): f for f in folder.iterdir()}


@cache
def actions(version: Version) -> frozenset[str]:
    return frozenset(name for name in _schemas(version) if f"{name}Response" in _schemas(version))


@cache
def _validator(version: Version, message: str) -> Draft4Validator:
    schema = json.loads(_schemas(version)[message].read_bytes())
    # Masked, because a value may be a tag or a password, and faults are logged.
    return Draft4Validator(schema, validate_formats=False, mask="it")


def fault(version: Version, message: str, payload: Any) -> str | None:
    """The payload's first deviation from the schema, worded to follow the message's name."""
    try:
        _validator(version, message).validate(payload)
    except ValidationError as error:
        return f"{''.join(f'.{step}' for step in error.instance_path)}: {error.message[:100]}"
    except ValueError:
        return " is nested too deeply, or has text that is not Unicode"
    return None


def call_fault(version: Version, action: str, payload: Any) -> str | None:
    """What is wrong with a call of ours, judged on its text as the charger will read it."""
    found = fault(version, action, json.loads(json.dumps(payload, allow_nan=False)))
    return found and f"{action}{found}"
