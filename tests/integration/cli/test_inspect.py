"""`wattherd inspect`, and the file options that the other commands share."""

import re
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

import wattherd.files
from tests.support.sample_files import SESSIONS, hourly, save
from wattherd.cli.commands.inspect import command as inspect
from wattherd.cli.input_options import input_options
from wattherd.domain.errors import InputError

BACKWARDS = "=c,2024-03-20T18:00:00Z,2024-03-20T17:00:00Z,3,11,Oslo"


@click.command()
@input_options(sessions="required", prices="required", imbalance_prices=True, base_load=True)
def consumer(inputs):
    sessions = inputs.sessions(refuse_impossible=True)
    period = sessions.arrival.min(), sessions.departure.max()
    prices, load = inputs.prices(*period).between(*period), inputs.base_load(*period)
    click.echo(f"{' '.join(sessions.id)} {len(prices)} {load and load.value.max()}")


@pytest.fixture
def run(tmp_path):
    """Runs `consumer` with prices that have a gap on March 14."""
    first = save(tmp_path, hourly("2024-03-04T00:00Z", [50] * 240), "first.csv")
    second = save(tmp_path, hourly("2024-03-15T00:00Z", [60] * 24), "second.csv")

    def invoke(*flags, sessions=SESSIONS):
        files = ["--sessions", save(tmp_path, sessions), "--prices", first, "--prices", second]
        return CliRunner().invoke(consumer, map(str, [*files, *flags]), catch_exceptions=False)

    return invoke


def test_a_gap_stops_a_command_only_inside_its_period(run):
    result = run("--day", "2024-03-04")
    assert result.stdout == "a 13 None\n"
    assert "1 gap, 24 h in all (2024-03-14T00:00:00Z to 2024-03-15T00:00:00Z)" in result.stderr
    with pytest.raises(InputError, match=r"no prices for part of the period.*--fill-gaps"):
        run("--from", "2024-03-05")
    result = run("--from", "2024-03-05", "--fill-gaps")
    assert (result.stdout, "filled the prices" in result.stderr) == ("b 12 None\n", True)


def test_days_are_local(run):
    assert run("--day", "2024-03-05", "--timezone", "Asia/Tokyo").stdout.startswith("a ")
    with pytest.raises(InputError, match="they run from 2024-03-04 to 2024-03-14"):
        run("--day", "2024-03-05")


def test_base_load_takes_the_fleets_zone(run, tmp_path):
    load = save(tmp_path, "from,to,kW\n2024-03-04 18:00,2024-03-05 07:00,9", "load.csv")
    result = run("--to", "2024-03-04", "--base-load", load, "--timezone", "Europe/Oslo")
    assert result.stdout == "a 13 9.0\n"


def test_an_impossible_row_is_refused_by_line_or_set_aside(run, tmp_path):
    with pytest.raises(InputError, match="line 4: the departure is not after the arrival"):
        run(sessions=SESSIONS + BACKWARDS)
    out = tmp_path / "skipped.csv"
    result = run("--day", "2024-03-04", "--skipped", out, sessions=SESSIONS + BACKWARDS)
    assert "plug_out_not_after_plug_in (line 4)" in result.stderr
    assert (
        out.read_text().splitlines()[1].endswith(f',4,plug_out_not_after_plug_in,"\'{BACKWARDS}"')
    )


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--day", "2024-03-04", "--to", "2024-03-05"), "either --day"),
        (("--from", "2024-03-06", "--to", "2024-03-05"), "is before"),
        (("--timezone", "Europe/Olso"), "did you mean Europe/Oslo"),
        (("--column", "arival=x"), "did you mean arrival"),
        (("--column", "arrival=x"), "no such column"),
        (("--base-load-yearly-kwh", "nan"), "above 0"),
    ],
)
def test_bad_flags(flags, cause, run):
    with pytest.raises(InputError, match=cause):
        run(*flags)


def test_every_flag_that_a_reader_names_exists():
    readers = Path(wattherd.files.__file__).parent.glob("*.py")
    named = {
        flag
        for path in readers
        for flag in re.findall(r" (--[a-z][a-z-]+)", path.read_text("utf-8"))
    }
    shared = {flag for parameter in consumer.params for flag in parameter.opts}
    own = {flag for parameter in inspect.params for flag in parameter.opts}
    assert named - shared == {"--kind"}
    assert named - own == {"--prices"}


def test_inspect_sessions(cli, cli_json, tmp_path):
    path = save(tmp_path, SESSIONS + BACKWARDS)
    assert (
        cli_json("inspect", path).items()
        >= {
            "kind": "sessions",
            "rows": 3,
            "usable": 2,
            "skipped": {"plug_out_not_after_plug_in": 1},
            "first": "2024-03-04T17:00:00Z",
            "last": "2024-03-20T18:00:00Z",
            "total_kwh": 46.75,
        }.items()
    )
    text = cli("inspect", path).stdout
    assert "2 usable of 3" in text
    assert "(line 4)" in text


def test_inspect_says_what_it_had_to_assume(cli_json, tmp_path):
    result = cli_json("inspect", save(tmp_path, "time,NO1,NO2\n2024-02-01 00:00,50,60"))
    assert (result["kind"], result["mean_price"], result["choices"]) == (
        "prices",
        50,
        ["NO1", "NO2"],
    )
    assert {"--price-zone", "--timezone"} <= set(" ".join(result["assumed"]).split())


def test_inspect_tells_a_meters_intervals_from_sessions(cli_json, tmp_path):
    rows = [f"2024-02-01T0{hour}:00Z,2024-02-01T0{hour + 1}:00Z,2\n" for hour in range(6)]
    path = save(tmp_path, "From,To,kWh\n" + "".join(rows))
    assert cli_json("inspect", path)["kind"] == "load"
    assert cli_json("inspect", path, "--kind", "sessions")["usable"] == 6
    assert (
        cli_json("inspect", save(tmp_path, "From,To,kWh\n" + "".join(rows[::2])))["kind"]
        == "sessions"
    )


def test_inspect_refuses_with_exit_2_and_never_writes_over_its_input(cli, tmp_path):
    path = save(tmp_path, "a,b\n1,2\n")
    result = cli("inspect", path)
    assert (result.exit_code, result.stdout, "--kind" in result.stderr) == (2, "", True)
    assert "is an input file" in cli("inspect", path, "--skipped", path).stderr
    assert path.read_text() == "a,b\n1,2\n"


def test_inspect_says_that_it_takes_one_kind_at_a_time(cli, tmp_path):
    prices = save(tmp_path, hourly("2024-03-04T00:00Z", [50, 60]), "prices.csv")
    assert "It is read as sessions" in cli("inspect", save(tmp_path, SESSIONS), prices).stderr
