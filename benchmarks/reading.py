"""Times `read_sessions` on a million synthetic sessions against a plain Polars read of the file.

    python benchmarks/reading.py [--rows N]

The baseline reads every column and parses both times. Each read runs in a process of its own on
one thread; the time is the best of three in CPU seconds, and the memory is the process's peak.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

from wattherd.files.reading import ReadOptions
from wattherd.files.sessions import read_sessions

# Name: the two time columns, how times are written, the separator.
LAYOUTS = {
    "own": (("arrival", "departure"), "%Y-%m-%dT%H:%M:%SZ", ","),
    "local": (("Start time", "End time"), "%d.%m.%Y %H:%M", ";"),
}


def write_sample(path: Path, layout: str, rows: int) -> None:
    """Our own layout in order of arrival, or an unsorted export with decimal commas."""
    (start, end), spelling, separator = LAYOUTS[layout]
    random = np.random.default_rng(1)
    arrival = 1_700_000_000 + random.integers(0, 365 * 86400, rows)
    arrival = np.sort(arrival) if layout == "own" else arrival
    departure = arrival + random.integers(2 * 3600, 16 * 3600, rows)
    frame = pl.DataFrame(
        {
            "id": "s" + pl.Series(np.arange(rows)).cast(pl.String),
            start: pl.from_epoch(pl.Series(arrival)).dt.strftime(spelling),
            end: pl.from_epoch(pl.Series(departure)).dt.strftime(spelling),
            "energy_kwh": random.uniform(1, 20, rows).round(2),
            "max_kw": random.choice([11.0, 22.0], rows),
        }
    )
    if layout == "local":
        frame = frame.with_columns(
            user="driver " + pl.Series(random.integers(0, 5000, rows)).cast(pl.String),
            site="garage " + pl.Series(random.integers(0, 200, rows)).cast(pl.String),
        )
    frame.write_csv(path, separator=separator, decimal_comma=separator == ";")


def read_plainly(path: Path, layout: str) -> int:
    times, spelling, separator = LAYOUTS[layout]
    frame = pl.read_csv(path, separator=separator, decimal_comma=separator == ";")
    return len(frame.with_columns(pl.col(times).str.to_datetime(spelling)))


def read_ours(path: Path, layout: str) -> int:
    return len(read_sessions(path, ReadOptions(timezone="Europe/Oslo")).data)


def measure(reader: str, path: Path, layout: str) -> dict[str, float]:
    read, seconds = {"plain": read_plainly, "ours": read_ours}[reader], []
    for _ in range(3):
        began = time.process_time()
        rows = read(path, layout)
        seconds.append(time.process_time() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "rows": rows,
        "seconds": min(seconds),
        "mb": peak / (1e6 if sys.platform == "darwin" else 1e3),
    }


def in_own_process(*arguments: object) -> dict[str, float]:
    command = [sys.executable, __file__, "--run", *map(str, arguments)]
    environment = os.environ | {"POLARS_MAX_THREADS": "1"}
    return json.loads(subprocess.check_output(command, env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--run", nargs=3, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.run:
        step, path, layout = given.run
        if step == "write":
            write_sample(Path(path), layout, given.rows)
        print(json.dumps({} if step == "write" else measure(step, Path(path), layout)))
        return
    print("layout  sessions  plain s  ours s  ratio  peak MB")
    with tempfile.TemporaryDirectory() as folder:
        for layout in LAYOUTS:
            path = Path(folder, f"{layout}.csv")
            in_own_process("write", path, layout, "--rows", given.rows)
            plain, ours = (in_own_process(reader, path, layout) for reader in ("plain", "ours"))
            print(
                f"{layout:<6} {ours['rows']:>9,} {plain['seconds']:>8.2f} {ours['seconds']:>7.2f} "
                f"{ours['seconds'] / plain['seconds']:>6.2f} {ours['mb']:>8.0f}"
            )


if __name__ == "__main__":
    main()
