"""`wattherd study` and `wattherd flex`, as an analyst uses them."""

import csv
import sys
from datetime import date, timedelta
from importlib import import_module

import pytest
from joblib.externals.loky import get_reusable_executor

from wattherd.domain.grid import Charger
from wattherd.domain.products import Products
from wattherd.domain.series import Prices
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import HOUR, Slots, from_iso
from wattherd.files.write import write_prices, write_sessions
from wattherd.simulation import synthetic
from wattherd.studies.own import UserData
from wattherd.studies.parameters import Clairand, Gomes, Guzman, Yoon
from wattherd.studies.workers import Workers

FIRST = date(2026, 3, 26)
SMALL = {"clairand": ("--runs", 2), "gomes": (), "guzman": (), "yoon": ("--scenarios", 2)}
TINY = {
    "clairand": Clairand(runs=2, cars=20),
    "gomes": Gomes(draws=20, scenarios=2, test_days=2),
    "guzman": Guzman(cars=2, days=1),
    "yoon": Yoon(scenarios=6, fleet_scale=0.02),
}
"""Each has at least two tasks to spread."""


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def own(tmp_path):
    """Six days of three cars, through a change of the clocks."""
    chargers = [Charger(id=f"c{n}", node="site") for n in range(3)]
    days = [FIRST + timedelta(days=n) for n in range(6)]
    nights = [synthetic.drivers(chargers, day, "Europe/Oslo", Products()) for day in days]
    write_sessions(tmp_path / "s.csv", Sessions.join(nights))
    last = days[-1] + timedelta(days=1)
    write_prices(tmp_path / "p.csv", synthetic.prices(FIRST, last, "Europe/Oslo"))
    return "--sessions", "s.csv", "--prices", "p.csv", "--timezone", "Europe/Oslo"


@pytest.fixture(scope="module")
def two_processes():
    yield Workers(2)
    get_reusable_executor().shutdown()


def cells(given, workers):
    run = import_module(f"wattherd.studies.{type(given).__name__.lower()}.study").run
    return {table.name: list(table.cells()) for table in run(given, UserData(), workers).tables}


@pytest.mark.parametrize("name", TINY)
def test_two_workers_give_the_same_result_as_one(name, two_processes):
    assert cells(TINY[name], two_processes) == cells(TINY[name], Workers(1))


def test_another_seed_gives_another_result():
    other = TINY["clairand"].model_copy(update={"seed": 1})
    assert cells(other, Workers(1)) != cells(TINY["clairand"], Workers(1))


@pytest.mark.parametrize("name", SMALL)
def test_a_study_runs_on_a_users_files(cli_json, own, tmp_path, name):
    result = cli_json("study", name, "--quick", *SMALL[name], *own)
    assert [source["kind"] for source in result["inputs"]].count("yours") >= 2
    for table, rows in result["tables"].items():
        with (tmp_path / f"study-{name}" / f"{table}.csv").open(encoding="utf-8") as file:
            written = list(csv.DictReader(file))
        assert len(written) == len(rows) > 0
        assert not any(key.endswith("_paper") for key in written[0])
    page = (tmp_path / result["report"]).read_text(encoding="utf-8")
    assert "Cars: yours" in page or "Driving: yours" in page
    assert "<script src" not in page


def test_a_report_says_what_is_fitted_and_shows_the_papers_numbers(cli, tmp_path):
    result = cli("study", "clairand", "--quick", "--runs", 2, "--out", "here")
    assert "Table VI" in result.stdout
    assert "100%" in result.stderr
    page = (tmp_path / "here" / "report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("Prices: fitted", "not a prediction", "<td>71.93</td>"))
    assert "Run with --runs 2." in page


def test_gomes_runs_on_omie_files(cli_json, real_data):
    files = sorted((real_data / "prices" / "omie").glob("marginalpdbc_202403*"))
    named = [part for file in files for part in ("--prices", file)]
    tables = cli_json("study", "gomes", "--quick", *named, "--price-zone", "PT")["tables"]
    foresight, _, one_bid, held_foresight, held_bid = (row["profit"] for row in tables["profit"])
    assert foresight > one_bid
    assert held_foresight > held_bid
    assert tables["held_out"][-1]["day"] == "2024-03-31"
    assert all(0.2 - 1e-6 <= row["soc"] <= 0.8 + 1e-6 for row in tables["bids"])


def test_a_dask_cluster_gives_the_same_result(cli_json):
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        flags = ("--runs", 2, "--cars", 20, "--scheduler", cluster.scheduler_address)
        tables = cli_json("study", "clairand", *flags)["tables"]
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) == 2
    found = {name: [list(row.values()) for row in rows] for name, rows in tables.items()}
    assert found == cells(TINY["clairand"], Workers(1))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("clairand", "--runs", 0), "--runs: "),
        (("clairand", "--green-kw", "nan"), "--green-kw: "),
        (("gomes", "--min-soc", 0.9), "in that order"),
        (("gomes", "--quick", "--battery-kwh", 1), "scenario 1 is infeasible"),
        (("guzman", "--cars", 2000), "at most 5,000"),
        (("yoon", "--day", "2026-01-01"), "--sessions or --prices"),
        (("yoon", "--quick", "--scheduler", "tcp://127.0.0.1:1"), "wattherd[dask]"),
    ],
)
def test_bad_input_is_named(cli, monkeypatch, flags, cause):
    monkeypatch.setitem(sys.modules, "distributed", None)
    result = cli("study", *flags)
    assert result.exit_code == 2
    assert cause in result.stderr


def test_flex_gives_the_battery_and_its_value(cli, cli_json, tmp_path):
    noon = from_iso("2026-01-15T12:00:00Z")
    car = Sessions.of([noon], noon + 12 * HOUR, 22.5, max_kw=5, battery_kwh=50, arrival_soc=0.45)
    write_sessions("s.csv", car)
    write_prices("p.csv", Prices.on(Slots(noon, HOUR, 24), [30] * 6 + [10] * 18))
    files = ("--sessions", "s.csv", "--prices", "p.csv")
    result = cli_json("flex", *files, "--day-starts", 12, "--out", "f.csv", "--report", "f.html")
    assert (result["peak_kwh"], result["charge_kwh"], result["assumed_sessions"]) == (23.75, 2.5, 0)
    assert result["value_kwh"] == pytest.approx(6 * 23.75 * 20 / 360)
    lines = (tmp_path / "f.csv").read_text().splitlines()
    assert (len(lines), lines[1].split(",")[2:]) == (97, ["1", "5.0", "18.75"])
    assert "The mean day" in (tmp_path / "f.html").read_text(encoding="utf-8")

    assert cli_json("flex", *files)["value_kwh"] is None
    assert "1 of 1 days have no value" in cli("flex", *files).stderr
    assert cli("flex", *files, "--out", "s.csv").exit_code == 2
