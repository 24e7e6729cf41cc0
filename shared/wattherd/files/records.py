"""Flattens the JSON of ACN-Data, Nord Pool, aWATTar and their like into the rows of a table."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from wattherd.domain.errors import InputError
from wattherd.files import limits
from wattherd.files.names import listed
from wattherd.files.numbers import unambiguous
from wattherd.files.reading import Findings
from wattherd.files.sheets import Row
from wattherd.files.source import Source
from wattherd.files.zones import zone_code

Record = dict[str, Any]

_LIST_KEYS = ("_items", "prices", "multiAreaEntries", "data", "records", "sessions", "items")
_INHERITED = ("deliveryArea", "currency", "unit", "uom")
_LONE, _INSIDE = " (one record)", "/*/"
"""Marks in a path: of a record in no list, and of a list within a record."""
_TIME = re.compile(r"(\w{3}, )?\d+[-/. ](\d+|[A-Za-z]{3})[-/. ]\d|[12]\d{9}")


def json_records(source: Source, found: Findings) -> tuple[list[str], Iterator[Row]]:
    """The column names and the rows. A row's line is its number among the records."""
    lists: dict[str, list[Record]] = defaultdict(list)
    try:
        whole = _parse(source)
        for path, record in _records(whole, "", {}):
            lists[path].append(_flat(record))
    except RecursionError:
        raise InputError("the JSON is nested too deeply", file=source.name) from None
    if all(path.endswith(_LONE) for path in lists):
        raise InputError("found no list of records in the JSON", file=source.name)
    if isinstance(whole, dict) and whole.get("next"):
        found.assume("this is one page of a longer reply; its `next` page is not in it")
    records = _of_one_kind(lists, found)
    names = list(dict.fromkeys(name for record in records for name in record))
    if not 0 < len(names) <= limits.COLUMNS:
        raise InputError(f"records must have 1 to {limits.COLUMNS:,} fields", file=source.name)
    rows = ([_text(record.get(name)) for name in names] for record in records)
    return names, enumerate(rows, 1)


def _of_one_kind(lists: dict[str, list[Record]], found: Findings) -> list[Record]:
    """The main list, with those that have the same fields, such as `today` and `tomorrow`."""

    def rank(path: str) -> tuple[bool, bool, int]:
        aside = path.endswith(_LONE) or _INSIDE in path
        return not aside, path.split("/")[-1] in _LIST_KEYS, len(lists[path])

    main = max(lists, key=rank)
    fields = {path: set().union(*records) for path, records in lists.items()}
    alike = [p for p in lists if fields[p] >= fields[main].intersection(*lists[main])]
    read = [path for path in alike if not path.endswith(_LONE)]
    if len(read) > 1 and all(zone_code(path.split("/")[-1]) for path in read):
        lists |= {p: [record | {"zone": p.split("/")[-1]} for record in lists[p]] for p in read}
    elif len(read) > 1:
        found.assume(f"joined the lists {listed(path.split('/')[-1] for path in read)}")
    if left := [path.split("/")[-1] for path in lists if path not in read]:
        found.assume(f"did not read the records in {listed(left)}")
    return [record for path in read for record in lists[path]]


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
    return json.loads(text, parse_int=str, parse_float=unambiguous, parse_constant=str)


def _is_records(value: Any) -> bool:
    return isinstance(value, list) and any(isinstance(item, dict) for item in value)


def _records(value: Any, path: str, shared: Record) -> Iterator[tuple[str, Record]]:
    """Every record at any depth, with the path of its list."""
    if isinstance(value, dict):
        for holder in (value.get("meta"), value.get("metadata"), value):
            if isinstance(holder, dict):
                shared = shared | {k: v for k in _INHERITED if isinstance(v := holder.get(k), str)}
        yield from ((path, shared | record) for record in _from_columns(value))
        for key, inner in value.items():
            if isinstance(inner, dict) and _count_times(inner) and not _holds_lists(inner):
                yield f"{path}/{key}{_LONE}", shared | inner
            else:
                yield from _records(inner, f"{path}/{key}", shared)
    elif _is_records(value):
        for item in (item if isinstance(item, dict) else {"value": str(item)} for item in value):
            if _is_envelope(item):
                yield from _records(item, path, shared)
                continue
            yield path, shared | item
            if inner := {k: v for k, v in item.items() if k != "userInputs" and _holds_lists(v)}:
                yield from _records(inner, path + _INSIDE, shared)


def _holds_lists(value: Any) -> bool:
    return any(map(_holds_lists, value.values())) if isinstance(value, dict) else _is_records(value)


def _count_times(record: Record) -> int:
    return sum(isinstance(v, str) and bool(_TIME.match(v)) for v in record.values())


def _is_envelope(item: Record) -> bool:
    """An entry that stands for a home or an area, unlike a session with its readings inside."""
    return any(_is_records(item.get(key)) for key in _LIST_KEYS) or (
        _holds_lists(item) and not _count_times(item) and _count_times(_flat(item)) < 2
    )


def _from_columns(value: Record) -> list[Record]:
    """Records from lists of equal length, one for each field."""
    columns = {name: cells for name, cells in value.items() if isinstance(cells, list) and cells}
    columns = {name: cells for name, cells in columns.items() if not _is_records(cells)}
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
