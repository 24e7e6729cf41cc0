"""The job of docs/tutorials/operator.md, on the example's own files, through the real processes."""

import csv
import shutil
from contextlib import closing
from decimal import Decimal

import numpy as np
import pytest

from tests.support import example_garage
from wattherd.domain.time import DAY, HOUR, local_instant, to_iso
from wattherd.files.write import write_sessions
from wattherd.local.launcher import launch
from wattherd.simulation.demo.play import IN_TURN, STEP_S, STEPPED_CONTROL
from wattherd.simulation.lockstep import LockstepCoordinator
from wattherd.simulation.meters import SimulatedMeters

SEED = 1
"""The LP can just deliver all that is asked. benchmarks/garage.py has nights where it cannot."""


def simulated(config, now):
    """The example as it is, but for a free port, the stepped clock and simulated wallboxes."""
    timing = "\n".join(f"{key} = {value}" for key, value in STEPPED_CONTROL.items())
    config.write_text(
        example_garage.CONFIG.read_text().replace("port = 9000", "port = 0")
        + f'[clock]\nkind = "stepped"\nstart = {to_iso(now)}\n[control]\n{timing}\n'
        + '[simulator]\nsessions = "night.csv"\nprotocol = "mixed"\n'
        + "[servers]\nadmit_any_charger = true\n[planning]\nflexibility = false\n"
    )


def test_the_garage_keeps_its_fuse_charges_its_cars_and_bills_them(cli_json, tmp_path, monkeypatch):
    shutil.copytree(example_garage.CONFIG.parent, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    config, cars = tmp_path / "wattherd.toml", example_garage.evening(example_garage.NIGHT, SEED)
    past, load_kw = example_garage.past_weeks()
    write_sessions(tmp_path / "night.csv", cars)
    write_sessions(tmp_path / "past.csv", past)
    rows = (f"{to_iso(at)},{kw:.2f}\n" for at, kw in zip(load_kw.start, load_kw.value, strict=True))
    (tmp_path / "load.csv").write_text("time,kw\n" + "".join(rows))
    simulated(config, example_garage.START)
    assert cli_json("check")["areas"][0]["warnings"] == []

    month_closes = (
        local_instant(example_garage.NIGHT, example_garage.SETTINGS.timezone) + 2 * DAY + 2 * HOUR
    )
    night = np.arange(example_garage.START, cars.departure.max() + 2 * STEP_S, STEP_S)
    with launch(config, throwaway=True) as stack:
        assert cli_json("drivers", "import", "residents.csv")["added"] == 60
        imported = cli_json("import", "--sessions", "past.csv", "--base-load", "load.csv")
        assert imported["sessions"]["added"] == len(past)
        stack.start(IN_TURN)
        with closing(LockstepCoordinator(stack.mqtt_url, IN_TURN, stack.check)) as coordinator:
            for now in (*night.tolist(), month_closes - 4 * HOUR, month_closes):
                coordinator.advance(now)
        spoken = [row["protocol"] for row in cli_json("chargers", "list")["chargers"]]
        simulated(config, month_closes)
        month = cli_json("bill", "--month", "2026-01")

    assert sum(protocol.startswith("ocpp") for protocol in spoken) == 45
    meters = SimulatedMeters.read(tmp_path / "state")
    metered_kwh = sum(meters.session_kwh.values())
    print(f"{metered_kwh / example_garage.perfect_foresight_kwh(cars):.2%} of the LP's energy")
    assert meters.exceeded_kwh == 0
    assert metered_kwh >= 0.98 * example_garage.perfect_foresight_kwh(cars)
    logs = "".join(log.read_text() for log in (tmp_path / "state" / "logs").iterdir())
    assert "Traceback" not in logs

    statements = month["statements"]
    assert (month["closed"], month["unmatched"], len(statements)) == (True, [], len(cars))
    assert len({statement["number"] for statement in statements}) == len(cars)
    asked_kwh = {
        f"flat-{bay[-2:]}": kwh for bay, kwh in zip(cars.station, cars.energy_kwh, strict=True)
    }
    assert all(0 < s["energy_kwh"] <= asked_kwh[s["account"]] + 0.01 for s in statements)
    assert sum(s["energy_kwh"] for s in statements) == pytest.approx(metered_kwh, abs=0.1)
    with (tmp_path / month["accounting_csv"]).open(encoding="utf-8-sig", newline="") as file:
        booked = sum(Decimal(row["gross"]) for row in csv.DictReader(file))
    assert sum(Decimal(s["total"]) for s in statements) == booked == Decimal(month["cost"])
    # No hour is cheaper than this with its fees, and the peak charge comes on top.
    assert booked > Decimal(1.25 * (metered_kwh * 0.08 + 4 * metered_kwh / 20))
