"""Times each whole study, and what flexibility adds to a live re-plan. The fleets are synthetic.

.venv/bin/python benchmarks/studies.py [clairand gomes guzman yoon flex]
"""

import resource
import subprocess
import sys
import tempfile
import time
from datetime import date

from wattherd.app.flex.area import SolvedArea, area_flex
from wattherd.app.plan.area import ConnectedCar, PlanningInputs, plan_area
from wattherd.domain.grid import build_areas
from wattherd.domain.needs import LiveSession, Need, Request
from wattherd.domain.settings import Settings
from wattherd.domain.time import HOUR, local_instant
from wattherd.planning import warm_up
from wattherd.simulation import synthetic

STUDIES = ("clairand", "gomes", "guzman", "yoon")
CARS, REPEATS = 500, 10


def study(name):
    """From start-up to the written report. On one worker, CPU time is the wall time at rest."""
    before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.monotonic()
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "wattherd", "study", name, "--workers", "1", "--out", out]
        subprocess.run(command, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu_s = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    print(f"{name}: {cpu_s:.1f} CPU s, {time.monotonic() - started:.1f} s on the wall")


def cpu_ms(work):
    started = time.process_time()
    for _ in range(REPEATS):
        work()
    return (time.process_time() - started) / REPEATS * 1000


def flex():
    day = date(2026, 1, 15)
    now = local_instant(day, "UTC") + 26 * HOUR
    settings = Settings(
        nodes=[{"id": "area", "limit_kw": 4 * CARS}],
        chargers=[{"id": f"c{n}", "node": "area"} for n in range(CARS)],
    )
    area = build_areas(settings.nodes, settings.chargers)["area"]
    cars = []
    for n, id in enumerate(area.chargers):
        need = Need(5 + n % 20, now, now + (2 + n % 9) * HOUR, "driver", True)
        cars.append(ConnectedCar(LiveSession(id, id, 1, now, Request()), need))
    inputs = PlanningInputs(synthetic.prices(day, date(2026, 1, 18), "UTC"))
    warm_up()
    planned = SolvedArea(plan_area(settings, area, now, cars, inputs), cars, inputs)
    plan_ms = cpu_ms(lambda: plan_area(settings, area, now, cars, inputs))
    flex_ms = cpu_ms(lambda: area_flex(settings, area, now, planned))
    print(f"flex of {CARS} cars: {flex_ms:.1f} CPU ms, {flex_ms / plan_ms:.1f} × one re-plan")


if __name__ == "__main__":
    for each in sys.argv[1:] or (*STUDIES, "flex"):
        flex() if each == "flex" else study(each)
