"""The offline commands on the shipped examples. Each runs once in a process."""

import json
import os
import re
from contextlib import chdir
from functools import cache
from pathlib import Path
from shutil import copytree
from tempfile import TemporaryDirectory

from click.testing import CliRunner

from tests.support import ROOT
from wattherd.cli.main import main

FILES = "--sessions sessions.csv --prices prices.csv --timezone Europe/Berlin"
DAYS = f"backtest {FILES} --from 2025-11-17 --to 2025-11-18"
DAY = f"backtest {FILES} --day 2025-11-18"

# Last bits differ by CPU, and can choose among equal optima where a limit binds.
# Try a new case under OPENBLAS_CORETYPE=Nehalem and =Sandybridge too.
SCORED = {
    "declared-spot": f"{DAYS} --out out",
    "learned-day-ahead": f"{DAYS} --needs learned --market day-ahead",
    "tight-limit": f"{DAYS} --limit-kw 12 --step 60",
    "tight-limit-quarters": f"{DAYS} --limit-kw 12",
    "base-load": f"{DAY} --base-load load.csv --limit-kw 45",
    "tariff-peak-charge": f"{DAY} --tariff bi-hourly --peak-charge 8 --step 60",
    "v2g": f"{DAY} --objective v2g --set planning.v2g.wear_per_mwh=5 --step 60",
    "learned-limit": f"{DAY} --needs learned --limit-kw 25",
    "plan": f"plan {FILES} --day 2025-11-18 --limit-kw 8 --out out/plan.csv",
    "bid": f"bid {FILES} --day 2025-11-18 --out out/bid.csv",
    "bid-limit": f"bid {FILES} --day 2025-11-18 --limit-kw 12",
}
COMMANDS = SCORED | {
    "sweeps": f"{DAY} --needs learned --step 60 --sweep-limit --sweep-risk --workers 1",
    "inspect-sessions": "inspect flawed.csv --skipped out/skipped.csv",
    "inspect-prices": "inspect prices.csv",
    "inspect-load": "inspect load.csv --kind load",
    "forecast-day": f"forecast {FILES} --day 2025-11-18 --out out",
    "forecast-period": f"forecast {FILES} --from 2025-11-17 --to 2025-11-18 --out out",
    "flex": f"flex {FILES} --day 2025-11-18 --out out/flex.csv",
    "check": "check --config garage/wattherd.toml",
    "settlement": "settlement --from 2026-01-30 --to 2026-01-31 --out out",
    "bill": "bill --month 2026-01 --out out",
}
FROM_THE_BACKUP = ("settlement", "bill")


def _write_inputs():
    copytree(ROOT / "examples", ".", dirs_exist_ok=True)
    Path("out").mkdir()
    Path("flawed.csv").write_text(Path("sessions.csv").read_text() + "x,soon,later,1,7.2,nobody\n")
    # A building with an evening peak, which differs a little from day to day.
    rows = ["start,end,kw"]
    for line in Path("prices.csv").read_text().splitlines()[1:]:
        start, end, _ = line.split(",")
        day, hour = int(start[8:10]), int(start[11:13])
        rows.append(f"{start},{end},{15 + day % 4 + 20 * (16 <= hour < 21)}")
    Path("load.csv").write_text("\n".join(rows))


def _invoke(args):
    # Variables such as WATTHERD_REDIS_URL would send the restore to a real store.
    unset = {name: None for name in os.environ if name.startswith("WATTHERD_")}
    result = CliRunner().invoke(main, args, env=unset, catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result.stdout


@cache
def run(name):
    """What it printed with --json, and the header of each CSV that it wrote."""
    with TemporaryDirectory() as folder, chdir(folder):
        _write_inputs()
        if name in FROM_THE_BACKUP:
            _invoke(["restore", str(next(ROOT.glob("tests/**/format-1.zip")))])
        printed = _invoke(f"{COMMANDS[name]} --json")
        headers = {
            file.name: file.read_text().splitlines()[0] for file in Path("out").glob("*.csv")
        }
    return json.loads(printed), headers


def leaves(value, path=""):
    """Each plain value in some JSON, with a path such as `curves[3].start`."""
    if isinstance(value, dict) and value:
        for key, item in value.items():
            yield from leaves(item, f"{path}.{key}".lstrip("."))
    elif isinstance(value, list) and value:
        for index, item in enumerate(value):
            yield from leaves(item, f"{path}[{index}]")
    else:
        yield path, value


def figures(name):
    """The run's money, energy and power, by path."""
    wanted = r"(cost|_kwh|_kw|volume|sessions|mae)$|costs\."
    found = {path: x for path, x in leaves(run(name)[0]) if re.search(wanted, path)}
    # A bid of volumes has the same one at each price.
    return {path: x for path, x in found.items() if x is not None and "points[1]" not in path}
