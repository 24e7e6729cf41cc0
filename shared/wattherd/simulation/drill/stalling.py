"""Runs `wattherd` with a planner that hangs for as long as a file beside the config exists."""

import runpy
import sys
import time
from pathlib import Path
from typing import Any

FLAG = "solver-stalls"
PROOF = "solver-has-stalled"


def _stall_on(flag: Path) -> None:
    from wattherd import planning

    solve = planning.plan

    def plan(*args: Any, **options: Any) -> planning.Plan:
        while flag.exists():
            flag.with_name(PROOF).touch()
            time.sleep(0.05)
        return solve(*args, **options)

    planning.plan = plan


if __name__ == "__main__":
    _stall_on(Path(sys.argv[sys.argv.index("--config") + 1]).with_name(FLAG))
    runpy.run_module("wattherd", run_name="__main__")
