"""Delimited text, parsed by Polars, with the line on which each row starts."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl

from wattherd.domain.arrays import Ints
from wattherd.domain.errors import InputError
from wattherd.files import limits
from wattherd.files.header import HEAD_ROWS, count_values
from wattherd.files.sheets import Row
from wattherd.files.source import Source

SEPARATORS = ",;\t|"

_CHUNK = 1 << 20
_QUOTED = r'"[^"]*+(?:""[^"]*+){0,50000}"'


class Delimited:
    def __init__(self, source: Source, separator: str | None = None) -> None:
        self._file, self.separator = source.name, separator or _separator(source)
        data = source.data + (b"" if source.data.endswith(b"\n") else b"\n")
        # Polars would unpack text that starts as zlib data does.
        data = b" " + data if data.startswith((b"x^", b"x\x01")) else data
        feeds = self._line_feeds(data)
        self._data, self.lines = data, np.arange(1, len(feeds) + 1)
        if b'"' in data:
            self._data = self._strictly_quoted(data)
            feeds, codes = self._line_feeds(self._data), np.frombuffer(self._data, np.uint8)
            odd = np.logical_xor.reduceat(codes == ord('"'), np.r_[0, feeds[:-1] + 1])
            closing = ~np.logical_xor.accumulate(odd)
            self.lines, feeds = self.lines[np.r_[True, closing[:-1]]], feeds[closing]
        self._edges = np.r_[-1, feeds]
        for line in self.lines[np.diff(self._edges) > limits.LINE_BYTES][:1]:
            cause = f"the line is longer than the limit of {limits.LINE_BYTES:,} bytes"
            raise InputError(cause, file=source.name, line=int(line))
        head = self.texts(self.lines[:HEAD_ROWS])
        self._width = min(max(map(self._count_cells, head)), limits.COLUMNS) + 2

    def rows(self, most: int | None = None) -> Iterator[Row]:
        lines = self.lines[:most]
        frame = self._scan(0, len(lines)).fill_null("").collect()
        for line, text, cells in zip(lines, self.texts(lines), frame.iter_rows(), strict=True):
            yield int(line), [cell.lstrip(" ") for cell in cells[: self._count_cells(text)]]

    def columns(
        self, first: int, width: int, wanted: Iterable[int]
    ) -> tuple[list[pl.Series], Ints]:
        """`width` columns from a row on, and those after them for whatever overflows."""
        read, nothing = {0, *wanted, *range(width, self._width)}, pl.lit(None, pl.String)
        cells = [(pl.nth(n) if n in read else nothing).alias(str(n)) for n in range(self._width)]
        frame = self._scan(first, len(self.lines)).select(cells).collect()
        return frame.get_columns(), self.lines[first:]

    def texts(self, lines: Ints) -> list[str]:
        """The rows that start on these lines."""
        rows = np.searchsorted(self.lines, lines)
        spans = zip(self._edges[rows].tolist(), self._edges[rows + 1].tolist(), strict=True)
        return [self._data[start + 1 : end].decode() for start, end in spans]

    def _line_feeds(self, data: bytes) -> Ints:
        codes, feeds, count = np.frombuffer(data, np.uint8), [], 0
        for start in range(0, len(codes), _CHUNK):
            feeds.append(start + np.flatnonzero(codes[start : start + _CHUNK] == ord("\n")))
            if (count := count + len(feeds[-1])) > limits.ROWS:
                raise InputError(f"there are more than {limits.ROWS:,} lines", file=self._file)
        return np.concatenate(feeds)

    def _count_cells(self, text: str) -> int:
        return re.sub(_QUOTED, "", text).count(self.separator) + bool(text)

    def _scan(self, first: int, end: int) -> pl.LazyFrame:
        return pl.scan_csv(
            self._data[: self._edges[end] + 1],
            has_header=False,
            separator=self.separator,
            skip_rows=first,
            schema=dict.fromkeys(map(str, range(self._width)), pl.String),
            truncate_ragged_lines=True,
            missing_columns="insert",
            extra_columns="ignore",
        )

    def _strictly_quoted(self, data: bytes) -> bytes:
        """Polars refuses quotes as people type them, in `5" cable` or `a, "b"`."""

        def requote(match: re.Match[bytes]) -> bytes:
            regular, quoted, rest = match.groups(b"")
            if rest.startswith(b'"'):
                line = data.count(b"\n", 0, match.end(1)) + 1
                raise InputError("a quotation mark is never closed", file=self._file, line=line)
            if quoted or b'"' in rest:
                rest = b'"%b%b"' % (quoted[1:-1], rest.replace(b'"', b'""'))
            return regular + rest + match[0][-1:]

        ends = re.escape(self.separator) + r"\n"
        regular = rf'(?:(?:{_QUOTED}|[^"{ends}]*+)[{ends}]){{0,1000}}'
        return re.sub(rf"({regular}) *({_QUOTED})?([^{ends}]*)[{ends}]".encode(), requote, data)


def _separator(source: Source) -> str:
    head = source.data[: 1 << 18].decode(errors="ignore")
    if stated := re.match(r'"?sep=([,;\t|])', head, re.I):
        return stated[1]
    lines = [line[:2000] for line in head.split("\n", HEAD_ROWS)[:HEAD_ROWS]]
    present = [mark for mark in SEPARATORS if any(mark in line for line in lines)]

    def score(mark: str) -> tuple[int, int]:
        rows = [re.findall(rf"(?:^|[{mark}]) *({_QUOTED}|[^{mark}]*)", line) for line in lines]
        values = sum(count_values([cell.strip('"') for cell in row]) for row in rows[-12:])
        return values, sum(len(row) > 1 for row in rows)

    return present[0] if len(present) == 1 else max(present, key=score, default=",")
