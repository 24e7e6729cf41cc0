"""A period of real sessions in each of the three cases, with default settings.

python benchmarks/backtest_year.py --sessions F --prices F --from D --to D [any backtest option]

CPU time is the whole command's, workers included.
"""

import json
import resource
import subprocess
import sys
import time

from wattherd.cli.output import print_table

CASES = (("declared", "spot"), ("learned", "spot"), ("declared", "day-ahead"))


def measure(needs, market):
    command = [sys.executable, "-m", "wattherd", "backtest", "--json", *sys.argv[1:]]
    started, before = time.monotonic(), resource.getrusage(resource.RUSAGE_CHILDREN)
    printed = subprocess.check_output([*command, "--needs", needs, "--market", market])
    wall_s, after = time.monotonic() - started, resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu_s = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    ours = json.loads(printed)["strategies"]["wattherd"]
    shares = [ours[key] for key in ("saving", "captured", "shortfall_share", "under_half_share")]
    figures = ("–" if share is None else f"{share:.2%}" for share in shares)
    return f"{needs}, {market}", *figures, f"{cpu_s:.0f}", f"{wall_s:.0f}"


if __name__ == "__main__":
    print_table(
        ("Case", "Saving", "Captured", "Undelivered", "Under half", "CPU s", "Wall s"),
        [measure(*case) for case in CASES],
    )
