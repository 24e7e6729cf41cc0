"""The base of everything that users configure, and the field types it shares."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    TypeAdapter,
    ValidationError,
    WithJsonSchema,
    model_validator,
)
from pydantic_core import SchemaValidator

from wattherd.domain.errors import InputError
from wattherd.domain.time import from_iso, to_datetime, zone

T = TypeVar("T")

_YEAR_2200 = 7_258_118_400


class Strict(BaseModel):
    """Frozen, finite, and with no unknown keys."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True, cache_strings="keys"
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, dict):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in sorted(given.keys() - known, key=str):
                near = get_close_matches(str(key), known, n=1)
                hint = f"did you mean {near[0]!r}?" if near else f"known: {', '.join(known)}"
                raise ValueError(f"unknown key {key!r}; {hint}")
        return given

    def overridden(self, **given: Any) -> Self:
        """Validated again, with those of a user's values that are not None."""
        changes = {name: value for name, value in given.items() if value is not None}
        with explained():
            return self.model_validate(dict(self) | changes)


def json_reader(adapter: TypeAdapter[T]) -> Callable[[bytes], T]:
    """Its `validate_json`, without the cache of strings that ids and times would fill."""
    return SchemaValidator(adapter.core_schema, {"cache_strings": "none"}).validate_json


_CAUSES = {
    "missing": "is missing",
    "extra_forbidden": "is not known",
    "string_pattern_mismatch": "has a character that is not allowed",
    "string_type": "must be text",
    **dict.fromkeys(("float_type", "float_parsing"), "must be a number, such as 20.5"),
    **dict.fromkeys(("int_type", "int_parsing", "int_from_float"), "must be a whole number"),
    **dict.fromkeys(("bool_type", "bool_parsing"), "must be true or false"),
    **dict.fromkeys(("tuple_type", "list_type"), "must be a list"),
    **dict.fromkeys(
        ("model_type", "model_attributes_type", "dict_type"), "must be keys with values"
    ),
}


def cause_of(item: Mapping[str, Any]) -> str:
    """One of pydantic's errors, in a user's words and not a programmer's."""
    said = item["msg"].removeprefix("Value error, ").replace(" after validation", "")
    said = re.sub(r"^(Input|String|Tuple|List|Dictionary|Value) should", "must", said)
    said = said.replace("must have at least 1 character", "must not be empty", 1)
    said = said.replace("less than or equal to", "at most")
    return _CAUSES.get(item["type"], said.replace("greater than or equal to", "at least"))


def explain(error: ValidationError) -> str:
    """A validation error in one line. It leaves the input out, which may be a secret."""
    causes = []
    for item in error.errors(include_input=False)[:3]:
        place = ".".join(str(part) for part in item["loc"])
        cause = cause_of(item)
        causes.append(f"{place}: {cause}" if place else cause)
    return "; ".join(causes)


def _known_zone(name: str) -> str:
    zone(name)
    return name


def _to_instant(given: Any) -> Any:
    if isinstance(given, datetime):
        given = given.isoformat()
    return from_iso(given) if isinstance(given, str) else given


def _to_text(instant: float) -> str:
    return to_datetime(instant).isoformat().replace("+00:00", "Z")


Identifier = Annotated[str, Field(min_length=1, max_length=64, pattern=r"^[^\x00-\x1f\x7f]+$")]
ZoneName = Annotated[str, AfterValidator(_known_zone)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
ConnectorNumber = Annotated[int, Field(ge=1, le=64)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Instant = Annotated[
    float,
    Field(ge=0, lt=_YEAR_2200),
    BeforeValidator(_to_instant),
    PlainSerializer(_to_text, when_used="json"),
    WithJsonSchema({"type": "string", "format": "date-time"}),
]
"""Seconds since 1970 in Python; an ISO 8601 time with a zone in JSON and TOML."""


@contextmanager
def explained(file: Path | str | None = None, line: int | None = None) -> Iterator[None]:
    """What is refused inside becomes an `InputError` at this place."""
    try:
        yield
    except (ValidationError, InputError) as error:
        cause = explain(error) if isinstance(error, ValidationError) else error.cause
        raise InputError(cause, file=file, line=line) from None


Figure = Annotated[float, PlainSerializer(lambda value: round(value, 4) + 0.0, float)]


class View(BaseModel):
    """The base of what the API returns."""

    model_config = ConfigDict(use_attribute_docstrings=True, defer_build=True)
