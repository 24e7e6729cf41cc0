"""A period of real sessions in each of the four cases, with default settings.

python benchmarks/backtest_year.py --sessions F --prices F --from D --to D [any backtest option]

CPU time is the whole command's, workers included.
"""

import json
import resource
import subprocess
import sys
import time

from wattherd.cli.output import print_table

# Imbalance prices apply only to a bid.
MARKETS = ["day-ahead"] if "--imbalance-prices" in sys.argv else ["spot", "day-ahead"]
CASES = [(needs, market) for market in MARKETS for needs in ("learned", "declared")]
SHARES = ("captured", "shortfall_share", "under_half_share", "imbalance_share")


def measure(needs, market):
    command = [sys.executable, "-m", "wattherd", "backtest", "--json", *sys.argv[1:]]
    started, before = time.monotonic(), resource.getrusage(resource.RUSAGE_CHILDREN)
    printed = subprocess.check_output([*command, "--needs", needs, "--market", market])
    wall_s, after = time.monotonic() - started, resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu_s = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    strategies = json.loads(printed)["strategies"]
    for name in ("balanced", "wattherd"):
        found = strategies[name]
        penalty = 1000 * found["costs"].get("imbalance", 0.0) / found["delivered_kwh"]
        shares = ("–" if found[key] is None else f"{found[key]:.2%}" for key in SHARES)
        money = f"{found['cost_per_mwh']:.2f}", f"{penalty:.2f}"
        yield f"{needs}, {market}", name, *money, *shares, f"{cpu_s:.0f}", f"{wall_s:.0f}"


if __name__ == "__main__":
    shares = "Captured", "Undelivered", "Under half", "Imbalance"
    print_table(
        ("Case", "Strategy", "Per MWh", "Of it penalty", *shares, "CPU s", "Wall s"),
        [row for case in CASES for row in measure(*case)],
        left=2,
    )
