from dataclasses import replace

import numpy as np
import pytest

from tests.support.market import DELIVERY, at, cars, hourly
from wattherd.domain.series import Prices
from wattherd.domain.time import HOUR, Slots
from wattherd.files.sessions import read_sessions
from wattherd.files.write import write_prices, write_sessions


def write_files(folder, last_day=0, later_price=50.0):
    """Four weeks of ten cars a night, and prices that are lowest at 03:00."""
    days = np.repeat(np.arange(-28, last_day), 10) * 24
    write_sessions(folder / "sessions.csv", cars(days + 18, days + 31, np.where(days < -24, 7, 30)))
    price = np.r_[np.tile(hourly(h3=10, h4=20), 28), np.full(24 * last_day, later_price)]
    write_prices(folder / "prices.csv", Prices.on(Slots(at(-28 * 24), HOUR, len(price)), price))
    return "bid", "--sessions", folder / "sessions.csv", "--prices", folder / "prices.csv"


def volumes_of(bid):
    return [curve["points"][0]["volume"] for curve in bid["curves"]]


def test_bids_for_the_day_after_the_files_end(cli, cli_json, tmp_path):
    command = write_files(tmp_path)
    bid = cli_json(*command, "--needs", "declared", "--limit-kw", 50, "--out", tmp_path / "bid.csv")
    volumes = volumes_of(bid)
    assert (bid["day"], bid["unit"], bid["cleared_kwh"]) == ("2024-03-05", "kWh", None)
    assert 45 < volumes[3] == max(volumes) <= 50
    assert sum(volumes) == pytest.approx(70, rel=0.1)
    assert len((tmp_path / "bid.csv").read_text().splitlines()) == 49
    assert "03:00" in cli(*command, "--form", "curves").stdout


def test_what_the_files_hold_after_the_gate_changes_nothing(cli_json, tmp_path):
    blind = cli_json(*write_files(tmp_path))
    later = cli_json(*write_files(tmp_path, 3, 900), "--day", DELIVERY)
    assert later["curves"] == blind["curves"]
    assert later["cleared_kwh"] == pytest.approx(70, rel=0.1)


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        (("--day", "2030-01-01"), "no prices in the 28 days"),
        (("--from", "2024-03-01"), "one delivery day"),
        (("--risk-weight", "nan"), "risk_weight"),
        (("--limit-kw", "-1"), "limit_kw"),
        (("--portfolio", "x"), "no portfolio 'x'"),
    ],
)
def test_refuses_what_it_cannot_bid_for(cli, tmp_path, more, cause):
    result = cli(*write_files(tmp_path), *more)
    assert result.exit_code == 2 and cause in result.stderr


def test_a_real_day(cli_json, real_data):
    bid = cli_json(
        *("bid", "--sessions", real_data / "sessions/norway_residential_2018-02_2020-02.csv.gz"),
        *("--prices", real_data / "prices/entsoe_DE_2019.csv", "--timezone", "Europe/Oslo"),
        *("--day", "2019-11-20", "--needs", "declared"),
    )
    volumes = np.array(volumes_of(bid))
    assert bid["gate_closure"] == "2019-11-19T11:00:00Z"
    assert 900 < bid["cleared_kwh"] < 1600
    assert volumes[:6].sum() > 0.6 * volumes.sum()


def test_sessions_that_ended_long_before_the_gate_are_refused(cli, tmp_path):
    command = write_files(tmp_path)
    stale, recent = (cli(*command, "--day", day) for day in ("2024-03-22", "2024-03-09"))
    assert stale.exit_code == 2 and "no session arrives in the 17 days" in stale.stderr
    assert recent.exit_code == 0 and "may be too small" in recent.stderr


def test_a_file_with_no_stated_needs_is_bid_for_by_its_sites_habits(cli_json, tmp_path):
    bid = cli_json(*write_files(tmp_path))
    assert bid["curves"] == cli_json(*write_files(tmp_path), "--needs", "learned")["curves"]
    volumes = volumes_of(bid)
    assert sum(volumes) == pytest.approx(70, rel=0.1) and volumes[3] == max(volumes)


def test_sessions_of_other_portfolios_are_not_bid_for(cli_json, tmp_path):
    command = write_files(tmp_path)
    sessions = read_sessions(tmp_path / "sessions.csv").data
    site = np.resize(np.array(["north", "south"], object), len(sessions))
    write_sessions(tmp_path / "sessions.csv", replace(sessions, site=site))
    (config := tmp_path / "w.toml").write_text(
        """portfolios = [{id = "a"}, {id = "b"}]
        nodes = [{id = "north", portfolio = "a"}, {id = "south", portfolio = "b"}]"""
    )
    bid = cli_json(*command, "--config", config, "--needs", "declared")
    assert sum(volumes_of(bid)) == pytest.approx(35, rel=0.15)


def test_a_limit_on_the_whole_load_keeps_the_configs_base_load(cli_json, tmp_path):
    (config := tmp_path / "w.toml").write_text('nodes = [{id = "main", base_load_kw = 30}]')
    flags = "--config", config, "--needs", "declared", "--limit-kw", 50
    assert 15 < max(volumes_of(cli_json(*write_files(tmp_path), *flags))) <= 20


def test_the_configs_zone_is_that_of_zoneless_times(cli_json, tmp_path):
    command, file = write_files(tmp_path), tmp_path / "sessions.csv"
    (config := tmp_path / "w.toml").write_text('timezone = "UTC"')
    zoned = cli_json(*command, "--config", config)
    file.write_text(file.read_text().replace("Z", ""))
    assert cli_json(*command, "--config", config)["curves"] == zoned["curves"]
