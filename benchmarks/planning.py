"""The planner against Pyomo + HiGHS and OR-Tools, on synthetic fleets of 96 slots.

    .venv/bin/python benchmarks/planning.py

It takes a few minutes, and exits 1 if a target is missed. OR-Tools is installed into
.venv-planning on the first run, unless --peer-python names an interpreter that has it.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def peer_python():
    python = HERE.parent / ".venv-planning" / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
    requirements = HERE / "requirements-planning.txt"
    subprocess.run([python, "-m", "pip", "install", "--quiet", "-r", requirements], check=True)
    return python


def measure(solver, cars, shape, kind="charge", repeats=3, python=sys.executable):
    command = [python, HERE / "planning_solvers.py", solver, str(cars), shape, kind, str(repeats)]
    run = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=os.environ | ONE_THREAD)
    result = json.loads(run.stdout)
    if not result["sound"]:
        sys.exit(f"{solver} gave no sound plan for {cars} cars ({shape}, {kind})")
    print(
        f"  {solver:9}{kind:7}{cars:8,} cars {result['seconds']:8.3f} CPU s "
        f"{result['peak_mb']:6.0f} MB  cost {result['cost']:.4f}",
        flush=True,
    )
    return result


def targets(shape, ortools_python):
    """Each target, its figure, and whether it is met."""
    ours = {cars: measure("wattherd", cars, shape) for cars in (2000, 10_000, 100_000)}
    pyomo = measure("pyomo", 2000, shape, repeats=1)
    ortools = measure("ortools", 10_000, shape, python=ortools_python)
    v2g, pyomo_v2g = (measure(name, 2000, shape, "v2g", 1) for name in ("wattherd", "pyomo"))
    for label, mine, peer, least_ratio, most_gap in (
        ("Pyomo + HiGHS at 2,000", ours[2000], pyomo, 100, 1e-7),
        ("OR-Tools at 10,000", ours[10_000], ortools, 3, 1e-7),
        ("Pyomo + HiGHS with V2G at 2,000", v2g, pyomo_v2g, 5, 0.01),
    ):
        ratio, gap = peer["seconds"] / mine["seconds"], abs(mine["cost"] / peer["cost"] - 1)
        met = ratio >= least_ratio and gap <= most_gap
        yield f"at least {least_ratio}× {label}", f"{ratio:.1f}×, cost apart by {gap:.0e}", met
    growth, peak_mb = ours[100_000]["seconds"] / ours[10_000]["seconds"], ours[100_000]["peak_mb"]
    yield "100,000 in at most 25× the time of 10,000", f"{growth:.1f}×", growth <= 25
    yield "100,000 in under 1 GB", f"{peak_mb:.0f} MB", peak_mb < 1000


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", type=Path)
    python, all_met = parser.parse_args().peer_python or peer_python(), True
    for shape, title in (("single", "A single limit"), ("tree", "A three-level tree")):
        print(title)
        for target, figure, met in list(targets(shape, python)):
            print(f"  {'met   ' if met else 'MISSED'} {target}: {figure}")
            all_met &= met
    sys.exit(not all_met)


if __name__ == "__main__":
    main()
