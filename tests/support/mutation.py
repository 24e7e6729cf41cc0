"""Seeded damage to valid samples. `WATTHERD_FUZZ=50 pytest tests/fuzz` tries 50 times as many."""

import copy
import os
import re
import traceback
from contextlib import contextmanager
from random import Random

EFFORT = int(os.environ.get("WATTHERD_FUZZ", "1"))

NUMBERS = [0, -1, 1, 2, 64, 65, 0.5, 5e-324, 1e-300, 1e-9, 4999.9, 1e5, -1e5, 1e9, 1e12, 1e30]
NUMBERS += [1e308, -1e308, 2**31, 2**53 - 1, 2**63, 10**400, float("nan"), float("inf")]
TIMES = [
    *("0001-01-01T00:00:00+23:59", "1970-01-01T00:00:00Z", "2199-12-31T23:59:59.9999Z"),
    *("9999-12-31T23:59:59-23:59", "2026-01-15T13:00:00", "2026-03-29T02:30:00+01:00"),
    *("2025-10-18T13:00:00Z", "2026-01-15T13:00:00.000001Z", "2027-01-15T13:00:00Z"),
    *("2026-01-15T12:59:59Z", "2026-01-15", "0001-01-01", "9999-12-31", "2026-02-30"),
]
NAMES = [
    *("", " ", ".", "..", "../../x", "a/b", "#", "+", "*", "{x}", "}", "a:1", "a@1", "%2F", "%"),
    *("good", "\x00", "\n", "\x85", "\u202e", "\ud800", "é", "🔌" * 64, "x" * 65, "=1+1", "~x"),
]
OTHERS = [None, True, False, [], {}, [[]], [None], {"": {}}]
_TIME = re.compile(r"\d{4}-\d\d-\d\d")
_TOKEN = re.compile(rb"[\w.:+-]+")
_BYTES = [*(bytes([b]) for b in b"\x00\xff\"',;\t\r\n<&[{"), b"\xef\xbb\xbf", b"[" * 2000]


def seeds(count):
    return [Random(seed) for seed in range(count * EFFORT)]


def _places(value):
    keys = value if isinstance(value, dict) else range(len(value)) if type(value) is list else ()
    for key in keys:
        yield value, key
        yield from _places(value[key])


def mutated(random, document):
    """Mostly with extreme values of the right type, since those get past validation."""
    document = copy.deepcopy(document)
    for _ in range(random.choice((1, 1, 2, 3))):
        if not (places := list(_places(document))):
            break
        holder, key = random.choice(places)
        old, roll = holder[key], random.random()
        if roll < 0.1:
            del holder[key]
        elif roll < 0.2:
            holder[key] = copy.deepcopy(random.choice(NUMBERS + TIMES + NAMES + OTHERS))
        elif isinstance(old, bool):
            holder[key] = not old
        elif isinstance(old, str) and not old.isdigit():
            holder[key] = random.choice(TIMES if _TIME.match(old) else NAMES)
        elif isinstance(old, int | float | str):
            holder[key] = (str if isinstance(old, str) else lambda n: n)(random.choice(NUMBERS))
        elif isinstance(old, list):
            holder[key] = copy.deepcopy(random.choice(([], old * 2, old[::-1], old[:1])))
    return document


def garbled(random, data):
    for _ in range(random.choice((1, 1, 2, 4))):
        at, roll = random.randrange(len(data) + 1), random.random()
        if roll < 0.6 and (token := _TOKEN.search(data, at)):
            start = next(m.start() for m in _TOKEN.finditer(data) if m.end() > at)
            odd = TIMES + NUMBERS if token[0][:1].isdigit() else NAMES
            word = str(random.choice(odd)).encode(errors="surrogatepass")
            data = data[:start] + word + data[token.end() :]
        elif roll < 0.75:
            data = data[:at] + random.choice(_BYTES) + data[at:]
        elif roll < 0.8:
            data = data[:at]
        elif roll < 0.9:
            data = data[:at] + random.randbytes(1) + data[at + 1 :]
        else:
            lines = data.splitlines(keepends=True) or [b""]
            lines[random.randrange(len(lines))] = random.choice((b"", *lines))
            data = b"".join(lines)
    return data


class Findings(dict):
    """The first input for each way to fail, so that one run shows them all."""

    @contextmanager
    def noting(self, given):
        try:
            yield
        except BaseException as error:
            if isinstance(error, KeyboardInterrupt):
                raise
            self.add(error, given)

    def add(self, error, given):
        frames = traceback.extract_tb(error.__traceback__)
        ours = [
            f"{f.filename.rpartition('/')[2]}:{f.lineno}"
            for f in frames
            if "/site-" not in f.filename
        ]
        self.setdefault(
            f"{type(error).__name__} at {ours[-3:]}", f"{error!a:.200} for {given!a:.6000}"
        )

    def check(self):
        assert not self, "\n\n".join(f"{where}\n{what}" for where, what in self.items())
