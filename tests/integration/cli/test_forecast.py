import csv

import pytest

from tests.support.synthetic import OSLO, at, commuters, prices
from wattherd.app.forecast import forecast_fleet
from wattherd.domain.settings.forecast import ForecastSettings
from wattherd.domain.time import HOUR
from wattherd.files.reading import ReadOptions
from wattherd.files.sessions import read_sessions
from wattherd.files.write import write_prices, write_sessions
from wattherd.forecasting.calendar import Calendar
from wattherd.forecasting.scores import Score, score_daily_kwh

NORWAY = "sessions/norway_residential_2018-02_2020-02.csv.gz"


def files_in(folder, end="2019-11-25", site="=1+1"):
    folder.mkdir(exist_ok=True)
    sessions = commuters("2019-10-20", 36, site=site)
    write_sessions(folder / "sessions.csv", sessions.take(sessions.arrival < at(end)))
    write_prices(folder / "prices.csv", prices("2019-10-01", "2019-11-25").between(0, at(end)))
    return (
        "--sessions",
        folder / "sessions.csv",
        "--prices",
        folder / "prices.csv",
        "--timezone",
        OSLO,
    )


@pytest.fixture
def files(tmp_path):
    return files_in(tmp_path)


def rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_day_as_json_csv_and_a_page(cli_json, files, tmp_path):
    out = tmp_path / "out"
    result = cli_json(
        "forecast", *files, "--scenarios", 4, "--out", out, "--report", out / "r.html"
    )
    assert (result["day"], result["scores"]) == ("2019-11-25", {})
    price, fleet = result["prices"], result["fleet"]
    assert (price["start"][0], len(price["start"])) == ("2019-11-24T23:00:00Z", 96)
    assert price["quantiles"]["p50"][8] == pytest.approx(20, abs=3)
    assert len(price["scenarios"]) == len(fleet["scenarios"]) == 4
    assert fleet["quantiles"]["p10"] < 200 < fleet["quantiles"]["p90"]

    assert [float(row["price"]) for row in rows(out / "price_forecast.csv")] == price["mean"]
    cars = rows(out / "fleet_scenarios.csv")
    weighted_kwh = sum(float(car["weight"]) * float(car["energy_kwh"]) for car in cars)
    assert weighted_kwh == pytest.approx(fleet["expected_kwh"])
    assert cars[0]["site"] == "'=1+1"
    assert "Forecast for 2019-11-25" in (out / "r.html").read_text(encoding="utf-8")


def test_what_comes_later_in_the_files_changes_no_forecast(cli_json, files, tmp_path):
    whole = cli_json("forecast", *files, "--day", "2019-11-20")
    cut = cli_json("forecast", *files_in(tmp_path / "cut", "2019-11-20"))
    assert (whole["prices"], whole["fleet"]) == (cut["prices"], cut["fleet"])
    assert whole["scores"]["price"]["count"] == 96


def test_a_config_gives_the_zones_that_it_states_and_no_others(cli_json, files, tmp_path):
    files[1].write_text(files[1].read_text().replace("Z,", ","))
    (config := tmp_path / "w.toml").write_text('timezone = "America/New_York"')
    day = *files[:4], "--day", "2019-11-20"
    result = cli_json("forecast", *day, "--config", config)
    assert result == cli_json("forecast", *day, "--timezone", "America/New_York")
    assert result["prices"]["start"][0] == "2019-11-20T05:00:00Z"


def test_the_table_shows_each_hour_of_a_long_day(cli, files):
    text = cli("forecast", *files, "--day", "2019-10-27", "--method", "kde").stdout
    assert "by kde" in text and text.count("\n02:00") == 2 and "They took" in text


def test_a_period_is_scored(cli, files, tmp_path):
    page = tmp_path / "r.html"
    result = cli("forecast", *files, "--from", "2019-11-21", "--out", tmp_path, "--report", page)
    assert "from 2019-11-21 to 2019-11-24" in result.stdout
    scores = rows(tmp_path / "forecast_scores.csv")
    assert [row["count"] for row in scores] == ["96", "1", "20", "20"] * 4
    assert "Forecasts, out of sample" in page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--day", "2021-01-01"), "says nothing of 2021-01-01"),
        (("--from", "2021-01-01"), "none of the chosen days"),
        (("--scenarios", "0"), "scenarios"),
        (("--holidays", "QQ"), "no public holidays"),
    ],
)
def test_bad_options_name_their_cause(cli, files, options, cause):
    result = cli("forecast", *files, *options)
    assert result.exit_code == 2 and cause in result.stderr


def test_it_needs_a_file_and_overwrites_none(cli, files):
    assert "--prices, --sessions or both" in cli("forecast").stderr
    assert "this is an input file" in cli("forecast", *files, "--report", files[1]).stderr


def test_pjm_prices_are_forecast_within_the_target(cli_json, real_data):
    path = real_data / "prices/epftoolbox_PJM_2016-12_2018-12.csv.gz"
    year = "--from", "2017-12-26", "--to", "2018-12-24"
    score = cli_json("forecast", "--prices", path, *year, "--scenarios", 1)["scores"]["price"]
    assert score["count"] == 364 * 96 and score["naive_mae"] == pytest.approx(5.14, abs=0.01)
    assert score["mae"] <= 4.2


def test_the_norwegian_fleet_is_covered_as_often_as_stated(real_data):
    sessions = read_sessions((real_data / NORWAY,), ReadOptions(timezone=OSLO)).data
    calendar, chosen, total = Calendar(OSLO), ForecastSettings(days=2, scenarios=1), Score()
    for day in range(calendar.day(at("2019-01-01")), calendar.day(at("2020-01-01"))):
        forecast = forecast_fleet(sessions, calendar.edges(day, 0)[0] - 12.5 * HOUR, OSLO, chosen)
        total += score_daily_kwh(forecast.daily_kwh[:, 1], day, sessions, calendar)
    assert 0.75 <= total.covered / total.count <= 0.85
    assert total.error < 0.85 * total.naive_error
