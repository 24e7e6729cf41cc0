"""Turns paths into UTF-8: folders, gzip, zip and encodings."""

import gzip
import io
import math
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import IO, Literal

import charset_normalizer

from wattherd.domain.errors import InputError
from wattherd.files import limits

Paths = str | Path | Iterable[str | Path]

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_ENCODINGS = {"utf_8": 0, "utf_16": 0, "utf_32": 0, "cp1252": 1, "utf_16_le": 2, "utf_16_be": 2}
"""Of those that fit, the lowest is taken."""
_UNPACKING_ERRORS = (
    zipfile.BadZipFile,
    gzip.BadGzipFile,
    zlib.error,
    EOFError,
    RuntimeError,
    ValueError,
)


@dataclass(frozen=True)
class Source:
    name: str
    data: bytes
    """UTF-8 with line feeds, unless it is a workbook."""
    syntax: Literal["text", "json", "xml", "html", "workbook"]
    assumed: str | None = None


def decode(name: object, data: bytes) -> tuple[str, str | None]:
    """A file's text, and a notice if it has no mark of its encoding and is not Unicode."""
    matches = charset_normalizer.from_bytes(
        data, cp_isolation=list(_ENCODINGS), threshold=math.inf, preemptive_behaviour=False
    )
    # Its own ranking is for prose, and takes a table's UTF-8 for Windows-1252 now and then.
    match = min(matches, key=lambda m: ("\0" in str(m)[:4], _ENCODINGS[m.encoding]), default=None)
    if match is None:
        raise InputError("this is not a text file in UTF-8, UTF-16 or Windows-1252", file=name)
    notice = "the text is not UTF-8; read it as Windows-1252"
    return str(match), notice if match.encoding == "cp1252" and not data.isascii() else None


def is_data_file(name: str) -> bool:
    """False for what lies beside data in a folder: hidden, half-written and read-me files."""
    name = name.lower()
    return not (
        name.startswith((".", "~", "readme", "license", "licence", "thumbs.db", "desktop.ini"))
        or name.endswith((".tmp", ".part", ".partial", ".crdownload", ".md", ".pdf", "~"))
    )


def open_sources(paths: Paths) -> Iterator[Source]:
    """Every file named, those in each folder named, and those in each zip archive."""
    given = [paths] if isinstance(paths, str | Path) else list(paths)
    if not given:
        raise InputError("no file was named")
    for path in map(Path, given):
        try:
            for file in _files_in(path) if path.is_dir() else [path]:
                _check_size(str(file), file.stat().st_size, limits.TABLE_BYTES, "holds")
                with file.open("rb") as stream:
                    sources = unpack(str(file), _read(str(file), stream))
                yield from sources
        except OSError as error:
            raise InputError(error.strerror or str(error), file=error.filename or path) from None


def _files_in(folder: Path) -> list[Path]:
    entries = list(islice(folder.rglob("*"), limits.FILES + 1))
    if len(entries) > limits.FILES:
        raise InputError(f"the folder holds more than {limits.FILES:,} files", file=folder)
    files = [p for p in entries if _is_data_path(p.relative_to(folder).parts) and p.is_file()]
    if not files:
        raise InputError("the folder holds no data files", file=folder)
    return sorted(files)


def _is_data_path(parts: Iterable[str]) -> bool:
    return all(is_data_file(part) and part != "__MACOSX" for part in parts)


def unpack(name: str, data: bytes) -> list[Source]:
    """The contents of a file, whose format is recognised by its first bytes and not by its name."""
    try:
        if not data.startswith(b"PK\x03\x04"):
            return [_single(name, data)]
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if _is_workbook(archive):
                return [_single(name, data)]
            members = [m for m in archive.infolist() if not m.is_dir()]
            members = [m for m in members if _is_data_path(m.filename.split("/"))]
            if not 0 < len(members) <= limits.FILES:
                raise InputError(f"an archive must hold 1 to {limits.FILES:,} files", file=name)
            sources: list[Source] = []
            _check_size(name, sum(m.file_size for m in members), limits.TABLE_BYTES, "unpacks to")
            unpacked = 0
            for member in members:
                with archive.open(member) as stream:
                    sources.append(_single(f"{name}/{member.filename}", _read(name, stream)))
                unpacked += len(sources[-1].data)
                _check_size(name, unpacked, limits.TABLE_BYTES, "unpacks to")
            return sources
    except InputError:
        raise
    except _UNPACKING_ERRORS as error:
        raise InputError(f"it cannot be unpacked; is it cut short? ({error})", file=name) from None


def _is_workbook(archive: zipfile.ZipFile) -> bool:
    return not {"[Content_Types].xml", "content.xml"}.isdisjoint(archive.namelist())


def _single(name: str, data: bytes) -> Source:
    if data.startswith(b"\x1f\x8b"):
        with gzip.open(io.BytesIO(data)) as stream:
            data = _read(name, stream, "unpacks to")
    if data.startswith(b"PK\x03\x04"):
        _check_workbook(name, data)
    if data.startswith((b"PK\x03\x04", _OLD_EXCEL)):
        return Source(name, data, "workbook")
    text, assumed = decode(name, data)
    if text.startswith("%PDF") or len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:4096])) > 50:
        raise InputError("this is not a text file, a workbook, gzip or zip", file=name)
    # ASCII is UTF-8 already, and a copy of a large file takes long.
    if not (text.isascii() and len(text) == len(data)):
        data = text.encode()
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if fenced := re.fullmatch(rb"(?s)(\s*)```[^\n]*(\n.*)```\s*", data):
        data = fenced[1] + fenced[2]
    opening = re.match(rb"\s*+(?://[^\n]*+\s*+)*+(\{|\[\s*[\[{\]]|<|.?)", data)
    mark = opening[1] if opening else b""
    if not mark:
        raise InputError("the file is empty", file=name)
    if mark not in (b"{", b"<") and len(mark) == 1:
        return Source(name, data, "text", assumed)
    _check_size(name, len(data), limits.TREE_BYTES, "holds")
    if sum(map(data.count, (b"<",) if mark == b"<" else (b",", b"{", b"["))) > limits.TREE_PARTS:
        raise InputError(
            f"it has more than {limits.TREE_PARTS:,} tags or values; split it", file=name
        )
    if mark == b"<" and re.search(rb"(?i)<(!doctype html|html|table)\b", data[:4096]):
        return Source(name, data, "html", assumed)
    return Source(name, data, "xml" if mark == b"<" else "json", assumed)


def _check_workbook(name: str, data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if not _is_workbook(archive):
            raise InputError("it is an archive inside an archive; unpack it first", file=name)
        members = archive.infolist()
        _check_size(name, sum(m.file_size for m in members), limits.TREE_BYTES, "unpacks to")
        for member in members:
            # Reading each part through proves its stated size before the sheet reader trusts it.
            with archive.open(member) as stream:
                part = _read(name, stream)
            if member.filename.startswith("xl/worksheets/"):
                _check_sheet_size(name, part)


def _check_sheet_size(name: str, sheet: bytes) -> None:
    """One stray cell far down and to the right makes a sheet reader allocate all before it."""
    letters = set(re.findall(rb'<(?:\w+:)?c [^>]{0,80}?r="([A-Z]{1,3})\d+"[^>/]*>', sheet))
    rows = re.findall(rb'<(?:\w+:)?row [^>]{0,80}?r="(\d{1,9})"[^>/]*>', sheet)
    columns = [sum((c - 64) * 26**i for i, c in enumerate(reversed(text))) for text in letters]
    if max(columns, default=0) * max(map(int, rows), default=0) > limits.SHEET_CELLS:
        raise InputError(f"a sheet spans more than {limits.SHEET_CELLS:,} cells", file=name)


def _read(name: str, stream: IO[bytes] | gzip.GzipFile, verb: str = "holds") -> bytes:
    data = stream.read(limits.TABLE_BYTES + 1)
    _check_size(name, len(data), limits.TABLE_BYTES, verb)
    return data


def _check_size(name: str, size: int, limit: int, verb: str) -> None:
    if size > limit:
        cause = f"it {verb} more than the limit of {limit / limits.MEGABYTE:g} MB; split it"
        raise InputError(cause, file=name)
