"""CPU time and memory from 1,000 chargers to 10,000.

    python benchmarks/growth.py [--size 50] [--seconds 60]

It plays the fleet of latency.py at each size, in areas of the same size. The baseline is the fleet
of 1,000. Resident memory is mostly the interpreter's own at that size, which flatters its ratio,
so it is also given net of a run with a single area.
"""

import argparse
import json

from latency import run

SMALL, LARGE = 1000, 10_000


def ratios(small, large):
    each = {name: round(large[name] / small[name], 1) for name in small if small[name] > 0}
    return each | {"all": round(sum(large.values()) / sum(small.values()), 1)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=50, help="chargers in each area")
    parser.add_argument("--seconds", type=float, default=60, help="of measuring, at each size")
    options = parser.parse_args()
    floor = run(1, options.size, 5)
    small, large = (run(n // options.size, options.size, options.seconds) for n in (SMALL, LARGE))
    net = [
        {name: mib - floor["mib"][name] for name, mib in r["mib"].items()} for r in (small, large)
    ]
    result = {
        "one_area": floor["mib"],
        SMALL: small,
        LARGE: large,
        "cpu_ratio": ratios(small["cores"], large["cores"]),
        "memory_ratio": ratios(small["mib"], large["mib"]),
        "net_memory_ratio": ratios(*net),
    }
    print(json.dumps(result, indent=2))


if __name__ == "__main__":
    main()
