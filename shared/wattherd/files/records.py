"""Flattens the JSON of ACN-Data, Nord Pool, aWATTar and their like into the rows of a table."""

import json
import re
from collections.abc import Iterator
from typing import Any

from wattherd.domain.errors import InputError
from wattherd.files import limits
from wattherd.files.source import Source

Record = dict[str, Any]

_LIST_KEYS = ("_items", "prices", "multiAreaEntries", "data", "records", "sessions", "items")
_INHERITED = ("deliveryArea", "currency", "unit")


def json_records(
    source: Source,
) -> tuple[list[str], Iterator[tuple[int, list[str]]]]:
    """The column names and the rows. A row's line is its number among the records."""
    try:
        records = [_flat(record) for record in _records(_parse(source))]
    except RecursionError:
        raise InputError("the JSON is nested too deeply", file=source.name) from None
    names = list(dict.fromkeys(name for record in records for name in record))
    if not names or len(names) > limits.COLUMNS:
        cause = f"found no list of records with 1 to {limits.COLUMNS:,} fields in the JSON"
        raise InputError(cause, file=source.name)
    rows = ([_text(record.get(name)) for name in names] for record in records)
    return names, enumerate(rows, 1)


def _parse(source: Source) -> Any:
    text = source.data.decode()
    try:
        return _loads(text)
    except json.JSONDecodeError as error:
        try:
            if error.msg == "Extra data":
                return [_loads(line) for line in text.split("\n") if line.strip()]
            if '"_items"' in text[:2000] and not text[error.pos :].strip():
                # ACN-Data's download often stops after the last whole record.
                return _loads(text.rstrip().removesuffix(",") + "]}")
        except json.JSONDecodeError:
            pass
        cause = f"this is not valid JSON: {error.msg}"
        raise InputError(cause, file=source.name, line=error.lineno) from None


def _loads(text: str) -> Any:
    return json.loads(text, parse_int=str, parse_float=_decimal, parse_constant=str)


def _decimal(text: str) -> str:
    """A fourth decimal keeps 1.234 from being taken for a thousand and more."""
    return text + "0" if text[-4:-3] == "." and text[-3:].isdecimal() else text


def _is_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(v, dict) for v in value)


def _records(value: Any) -> list[Record]:
    if _is_records(value):
        holders = all(any(_is_records(item.get(key)) for key in _LIST_KEYS) for item in value)
        return [record for item in value for record in _records(item)] if holders else list(value)
    if not isinstance(value, dict):
        return []
    known = [value[key] for key in _LIST_KEYS if _is_records(value.get(key))]
    records = (
        _records(known[0]) if known else max(map(_records, value.values()), key=len, default=[])
    )
    if not records:
        records = _from_columns(value)
    shared = {key: value[key] for key in _INHERITED if isinstance(value.get(key), str)}
    return [shared | record for record in records] if shared else records


def _from_columns(value: Record) -> list[Record]:
    """Records from lists of equal length, one for each field."""
    columns = {name: cells for name, cells in value.items() if isinstance(cells, list) and cells}
    if len(columns) < 2 or len({len(cells) for cells in columns.values()}) > 1:
        return []
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _flat(record: Record) -> Record:
    flat: Record = {}
    for name, value in record.items():
        if name == "userInputs" and _is_records(value):
            # Later entries are changes made during the stay, so they were not known at plug-in.
            flat |= {key: value[0].get(key) for key in ("kWhRequested", "requestedDeparture")}
        elif name == "entryPerArea" and isinstance(value, dict):
            flat |= value
        elif isinstance(value, dict):
            flat |= {f"{name} {key}": inner for key, inner in _flat(value).items()}
        elif not isinstance(value, list) and name != "userInputs":
            flat[name] = value
    return {_text(name): value for name, value in flat.items()}


def _text(value: Any) -> str:
    text = "" if value is None else str(value)
    return text if text.isascii() else re.sub("[\ud800-\udfff]", "\ufffd", text)
