import csv
from dataclasses import replace

import numpy as np
import pytest

from tests.support.backtest_cases import FLEET, PRICES
from tests.support.synthetic import OSLO, at, prices
from wattherd.domain.series import Series
from wattherd.domain.time import DAY, HOUR, Slots
from wattherd.files.write import iso_times, write_csv, write_prices, write_sessions

TWO_DAYS = ("--from", "2019-11-19", "--to", "2019-11-20")
HOSTILE = "=<script>alert(1)</script>"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("backtest")
    site = np.array([HOSTILE if user < "driver-3" else "south" for user in FLEET.user], object)
    write_sessions(folder / "sessions.csv", replace(FLEET, site=site, max_kw=FLEET.max_kw * np.nan))
    write_prices(folder / "prices.csv", PRICES)
    write_prices(folder / "short.csv", PRICES.between(at("2019-11-19"), at("2019-11-22")))
    write_prices(folder / "2023.csv", prices("2023-11-01", "2023-12-01", noise=0))
    return folder


@pytest.fixture
def command(folder):
    def words(*more, prices="prices.csv"):
        priced = ("--prices", folder / prices) if prices else ()
        return "backtest", "--sessions", folder / "sessions.csv", "--timezone", OSLO, *priced, *more

    return words


def test_json_tables_and_report_agree(cli_json, command, tmp_path):
    result = cli_json(*command(*TWO_DAYS, "--limit-kw", 20, "--out", tmp_path))
    strategies = result["strategies"]
    assert list(strategies) == ["direct", "balanced", "timer", "wattherd", "oracle"]
    assert (result["sessions"], result["currency"]) == (12, "EUR")
    assert strategies["wattherd"]["peak_kw"] <= 20 + 1e-6 < strategies["direct"]["peak_kw"]
    assert strategies["wattherd"]["captured"] > 0.98
    assert set(result["forecasts"]) == {"price", "fleet", "departure", "energy"}
    for grouping, count in (("site", 2), ("month", 1), ("driver", 6)):
        with (tmp_path / f"by_{grouping}.csv").open() as file:
            rows = list(csv.DictReader(file))
        assert len(rows) == 5 * count
        for name, figures in strategies.items():
            for key in ("cost", "delivered_kwh", "shortfall_kwh"):
                total = sum(float(row[key]) for row in rows if row["strategy"] == name)
                assert total == pytest.approx(figures[key])
    assert f"\n'{HOSTILE}," in (tmp_path / "by_site.csv").read_text()
    page = (tmp_path / "report.html").read_text()
    assert HOSTILE not in page and "=&lt;script&gt;alert(1)" in page and "The mean day" in page
    assert "The files are &#39;sessions.csv&#39;, &#39;prices.csv&#39;." in page


def test_the_table_puts_shortfall_beside_cost(cli, command):
    result = cli(*command("--day", "2019-11-19", "--needs", "learned"))
    assert "6 sessions, 2019-11-19\n" in result.stdout
    assert "Cost, EUR/MWh" in result.stdout and "Shortfall, kWh" in result.stdout
    assert "100%" in result.stderr and "each gets 7.2 kW" in result.stderr


def test_a_tariff_stands_in_for_prices_also_for_learned_needs(cli_json, command):
    options = *TWO_DAYS, "--tariff", "bi-hourly", "--needs", "learned"
    strategies = cli_json(*command(*options, prices=None))["strategies"]
    assert strategies["direct"]["cost_per_mwh"] > 170
    assert strategies["wattherd"]["cost_per_mwh"] == pytest.approx(99, abs=1)


def test_another_years_prices_are_aligned_on_request(cli, cli_json, command):
    refused = cli(*command(*TWO_DAYS, prices="2023.csv"))
    assert refused.exit_code == 2 and "--align-prices" in refused.stderr
    result = cli_json(*command(*TWO_DAYS, "--align-prices", prices="2023.csv"))
    assert result["strategies"]["wattherd"]["cost_per_mwh"] == pytest.approx(20)


def test_sessions_without_prices_are_left_out_and_counted(cli, cli_json, command):
    result = cli_json(*command(prices="short.csv"))
    assert (result["sessions"], result["sessions_left_out"]) == (12, len(FLEET) - 12)
    last_day = cli_json(*command("--from", "2019-11-20", "--to", "2019-11-21", prices="short.csv"))
    assert (last_day["sessions"], last_day["sessions_left_out"]) == (6, 6)
    refused = cli(*command("--from", "2019-11-10", prices="short.csv"))
    assert refused.exit_code == 2 and "no prices for part of the period" in refused.stderr


def test_sites_have_limits_of_their_own(cli_json, command, tmp_path):
    options = "--site-limit-kw", 9, "--site-limit", "south=0", "--default-kw", 3.6
    ours = cli_json(*command(*TWO_DAYS, *options, "--out", tmp_path))["strategies"]["wattherd"]
    assert ours["peak_kw"] == pytest.approx(9)
    assert ours["under_half_share"] == 0.5
    assert "south,wattherd,6," in (tmp_path / "by_site.csv").read_text()


def test_base_load_counts_in_the_limit_and_the_peak(cli_json, command, tmp_path):
    load = Series.on(Slots(at("2019-11-18"), HOUR, 5 * DAY // HOUR), 30.0)
    write_csv(
        tmp_path / "load.csv", ("start", "kw"), zip(iso_times(load.start), load.value, strict=True)
    )
    options = "--day", "2019-11-19", "--base-load", tmp_path / "load.csv", "--limit-kw", 32
    ours = cli_json(*command(*options))["strategies"]["wattherd"]
    assert ours["peak_kw"] == pytest.approx(32) and ours["shortfall_kwh"] > 20


def test_a_config_gives_the_grid_and_the_portfolio(cli_json, command, tmp_path):
    (tmp_path / "w.toml").write_text(
        f"""portfolios = [{{id = "a"}}, {{id = "b"}}]
        nodes = [
            {{id = "{HOSTILE}", portfolio = "a"}},
            {{id = "south", portfolio = "b", limit_kw = 8}},
            {{id = "empty", portfolio = "b"}},
        ]"""
    )
    result = cli_json(*command(*TWO_DAYS, "--config", tmp_path / "w.toml", "--portfolio", "b"))
    assert result["sessions"] == 6
    assert result["strategies"]["wattherd"]["peak_kw"] == pytest.approx(8)


def test_the_sweep_finds_the_smallest_adequate_connection(cli_json, command, tmp_path):
    options = "--day", "2019-11-19", "--sweep-limit", "--report", tmp_path / "r.html"
    sweep = cli_json(*command(*options))["limit_sweep"]
    tried = {each["limit_kw"]: each["shortfall_share"] for each in sweep["tried"]}
    smallest_kw = sweep["smallest_limit_kw"]
    assert 4 < sweep["oracle_limit_kw"] <= smallest_kw < 6
    assert tried[smallest_kw] <= 0.001
    assert any(share > 0.001 for kw, share in tried.items() if kw >= smallest_kw - 0.11)
    assert "The size of the connection" in (tmp_path / "r.html").read_text()


def test_the_risk_sweep_trades_saving_against_shortfall(cli_json, command, tmp_path):
    options = "--needs", "learned", "--sweep-risk", "--report", tmp_path / "r.html"
    points = cli_json(*command("--day", "2019-11-19", *options))["risk_sweep"]
    assert [point["risk"] for point in points] == [0, 0.2, 0.35, 0.4, 0.5, 0.6, 0.7]
    assert points[0]["saving"] == pytest.approx(0, abs=0.01) and points[-1]["saving"] > 0.5
    assert "Saving against shortfall" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--limit-kw", "nan"), "must be a number"),
        (("--limit-kw", "-1"), "not in the range"),
        (("--risk", "0.3"), "for --needs learned"),
        (("--spread", "0.3"), "for --market day-ahead"),
        (("--site-limit", "north=5"), "no site 'north'"),
        (("--site-limit", "5"), "SITE=KW"),
        (("--objective", "opportunity"), "wattherd plan"),
        (("--objective", "v2g", "--needs", "learned"), "needs a stated departure"),
        (("--battery-kwh", "60"), "for --objective v2g"),
        (("--needs", "stated"), "no session has either"),
        (("--price-year", "2019"), "for --align-prices"),
        (("--day", "2020-01-01"), "no session arrives"),
        (("--operator-limit", "1.05"), "--base-load"),
    ],
)
def test_bad_input_exits_2_with_its_cause(cli, command, options, cause):
    result = cli(*command(*options))
    assert result.exit_code == 2 and cause in result.stderr


def test_it_needs_prices_or_a_tariff_and_overwrites_no_input(cli, command, folder):
    assert "--tariff" in cli(*command(prices=None)).stderr
    assert "input file" in cli(*command("--report", folder / "prices.csv")).stderr
    assert "cannot be written" in cli(*command("--out", folder / "prices.csv" / "out")).stderr


def test_shadow_writes_no_report_over_its_config(cli, tmp_path):
    (config := tmp_path / "w.toml").write_text("shadow = true")
    assert "input file" in cli("shadow", "--config", config, "--report", config).stderr


def test_a_real_day_matches_the_figures_known_for_it(real_data, cli_json):
    result = cli_json(
        *(
            "backtest",
            "--sessions",
            real_data / "sessions/norway_residential_2018-02_2020-02.csv.gz",
        ),
        *("--timezone", OSLO, "--prices", real_data / "prices/entsoe_DE_2019.csv"),
        *("--day", "2019-11-20", "--limit-kw", 100),
    )
    direct, _, _, ours, oracle = result["strategies"].values()
    assert (result["sessions"], round(result["requested_kwh"])) == (96, 1229)
    assert (round(direct["cost_per_mwh"], 2), round(direct["peak_kw"])) == (54.09, 146)
    assert oracle["cost_per_mwh"] == pytest.approx(43.48, abs=0.02)
    assert ours["captured"] > 0.9 and ours["shortfall_share"] < 0.001 and ours["peak_kw"] < 100.001
