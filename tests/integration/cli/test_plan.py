import csv

import pytest

HEADER = "id,arrival,departure,energy_kwh,max_kw"
PRICES = [50, 40, 10, 20, 60, 70]


def at(hour):
    return f"2024-03-05T{hour:02}:00:00Z"


@pytest.fixture
def files(tmp_path):
    """Writes sessions, and gives the arguments that name them and six hours of prices."""

    def write(*rows, columns=""):
        (tmp_path / "s.csv").write_text("\n".join([HEADER + columns, *rows]) + "\n")
        return "plan", "--sessions", tmp_path / "s.csv", "--prices", series("price", PRICES)

    def series(name, values):
        lines = (f"{at(hour)},{at(hour + 1)},{value}\n" for hour, value in enumerate(values))
        (tmp_path / f"{name}.csv").write_text(f"start,end,{name}\n" + "".join(lines))
        return tmp_path / f"{name}.csv"

    write.series = series
    return write


def stay(name="a", first=0, last=6, kwh=10, more=""):
    return f"{name},{at(first)},{at(last)},{kwh},10{more}"


@pytest.mark.parametrize("engine", ["flow", "lp"])
def test_the_plan_under_a_limit(cli_json, files, engine):
    result = cli_json(*files(stay(), stay("b")), "--limit-kw", 10, "--engine", engine)
    figures = {
        "cost": 0.3,
        "direct_cost": 1.0,
        "delivered_kwh": 20,
        "shortfall_kwh": 0,
        "peak_kw": 10,
    }
    assert {key: result[key] for key in figures} == pytest.approx(figures)
    assert (result["engine"], result["currency"]) == (engine, "EUR")


def test_the_csv_and_the_report_keep_names_as_text(cli, files, tmp_path):
    rows = stay("=1+<script>x()</script>"), stay("late", 5, 6, 30)
    result = cli(*files(*rows), "--step", 60, "--out", tmp_path / "out" / "plan.csv")
    assert "the stay is too short" in result.stdout
    with (tmp_path / "out" / "plan.csv").open() as file:
        assert list(csv.reader(file)) == [
            ["session", "start", "end", "kw"],
            ["'=1+<script>x()</script>", at(2), at(3), "10.0"],
            ["late", at(5), at(6), "10.0"],
        ]
    page = (tmp_path / "out" / "plan.html").read_text()
    assert "Each car" in page
    assert "<script>x()" not in page


def test_products_set_the_window_and_are_totalled(cli_json, files):
    rows = stay("g", kwh=6, more=",green"), stay("r", kwh=7.2, more=",red")
    args = files(*rows, columns=",product")
    products = cli_json(*args)["products"]
    assert products["green"]["cost_per_mwh"] == pytest.approx(10)
    assert products["red"]["energy_cost"] == pytest.approx(0.36)
    delayed = cli_json(*args, "--set", "products.delay_hours=3")["products"]
    assert delayed["green"]["cost_per_mwh"] == pytest.approx(20)


def test_base_load_counts_against_hard_and_operators_limits(cli_json, files):
    args = *files(stay()), "--base-load", files.series("load_kw", [20, 20, 18, 16, 20, 20])
    hard = cli_json(*args, "--limit-kw", 22)
    assert (hard["cost"], hard["peak_kw"]) == pytest.approx((0.16, 22))
    soft = cli_json(*args, "--operator-limit", 1.05, "--set", "area.soft_penalty_per_mwh=20")
    assert soft["costs"] == pytest.approx({"energy": 0.15, "penalty": 0.04})


def test_a_position_is_followed_where_imbalance_costs_more_than_it_saves(cli_json, files):
    args = *files(stay(last=2)), "--position", files.series("kw", [10, 0, 0, 0, 0, 0])
    assert cli_json(*args)["costs"] == pytest.approx({"energy": 0.5, "imbalance": 0})


def test_ports_share_their_station(cli_json, files):
    rows = (stay(name, more=f",{station}") for name, station in ("ax", "bx", "cy"))
    assert cli_json(*files(*rows, columns=",station"), "--station-limit-kw", 10)[
        "cost"
    ] == pytest.approx(0.4)


def test_a_config_gives_areas_and_flags_override_it(cli, cli_json, files, tmp_path):
    config = tmp_path / "w.toml"
    config.write_text(
        'planning.objective = "arrival"\n'
        'nodes = [{id = "north", limit_kw = 5}, {id = "south"}]\n'
        'chargers = [{id = "c", node = "south"}]\n'
    )
    rows = stay(more=",north,"), stay("b", more=",,c")
    args = *files(*rows, columns=",site,station"), "--config", config
    assert cli_json(*args)["cost"] == pytest.approx(0.95)
    assert cli_json(*args, "--objective", "cost")["cost"] == pytest.approx(0.25)
    assert "several areas" in cli(*args, "--limit-kw", 3).stderr


def test_batteries_give_v2g_trips_and_contracts(cli_json, files):
    rows = stay(first=2, last=3, kwh=4, more=",u,40,0.5"), stay("b", 4, 6, 4, ",u,40,0.5")
    args = files(*rows, columns=",user,battery_kwh,arrival_soc")
    assert cli_json(*args)["cost"] == pytest.approx(0.28)
    assert cli_json(*args, "--trips")["cost"] == pytest.approx(0.08)
    assert cli_json(*args, "--trips", "--objective", "v2g")["discharged_kwh"] > 1
    assert cli_json(*args, "--objective", "opportunity")["delivered_kwh"] == pytest.approx(14)
    assert "session 'a'" in cli_json(*args, "--contract", "psc")["notes"][0]


def test_a_fixed_tariff_needs_no_prices_and_a_peak_charge_knows_the_month(cli_json, files):
    assert cli_json(*files(stay())[:3], "--tariff", "bi-hourly")["cost"] == pytest.approx(0.99)
    result = cli_json(*files(stay()), "--peak-charge", 9, "--peak-so-far-kw", 5)
    assert result["costs"] == pytest.approx({"energy": 0.15, "peak": 0}, abs=1e-6)


@pytest.mark.parametrize(
    ("row", "flags", "message"),
    [
        (stay("b", 3, 2), (), "line 3: the departure is not after the arrival"),
        (stay("b", kwh="NaN"), (), "line 3: energy_kwh"),
        (stay("b", last=8), (), "prices do not cover session 'b'"),
        (stay("b"), ("--limit-kw", "nan"), "'--limit-kw': it must be a number"),
        (stay("b"), ("--set", "planning.objetive=cost"), "did you mean 'objective'"),
        (stay("b"), ("--set", "servers.x=1"), "write KEY=VALUE"),
        (stay("b"), ("--operator-limit", 1.05), "--base-load"),
        (stay("b"), ("--site-limit-kw", 5), "needs a site column"),
        (stay("b"), ("--engine", "flow", "--peak-charge", 9), "cannot plan for a peak charge"),
    ],
)
def test_bad_input_exits_2_with_its_cause(cli, files, row, flags, message):
    result = cli(*files(stay(), row), *flags)
    assert result.exit_code == 2
    assert message in result.stderr


def test_an_input_is_not_overwritten_and_a_time_limit_is_no_traceback(cli, files):
    args = files(stay())
    assert cli(*args, "--out", args[2]).exit_code == 2
    assert args[2].read_text().startswith(HEADER)
    result = cli(*args, "--objective", "car-peak", "--time-limit", 1e-9)
    assert (result.exit_code, "ran out of time" in result.stderr) == (1, True)


def test_a_real_day_reaches_the_known_optimum(cli_json, real_data):
    result = cli_json(
        *("plan", "--sessions", real_data / "sessions/norway_residential_2018-02_2020-02.csv.gz"),
        *("--prices", real_data / "prices/entsoe_DE_2019.csv", "--timezone", "Europe/Oslo"),
        *("--day", "2019-11-20", "--limit-kw", 100),
    )
    assert result["sessions"] == 96
    assert 1000 * result["cost"] / result["delivered_kwh"] == pytest.approx(43.48, abs=0.005)
    assert 1000 * result["direct_cost"] / result["requested_kwh"] == pytest.approx(54.09, abs=0.005)
    assert result["peak_kw"] <= 100 + 1e-6


def test_prices_in_another_currency_than_the_configs_are_refused(cli, files, tmp_path):
    (config := tmp_path / "w.toml").write_text('portfolios = [{currency = "NOK"}]')
    for more in ((), ("--peak-charge", 9)):
        result = cli(*files(stay()), "--config", config, *more)
        assert result.exit_code == 2 and "in EUR, the portfolio in NOK" in result.stderr


def test_prices_give_the_currency_where_the_config_states_none(cli_json, files):
    result = cli_json(*files(stay()), "--price-unit", "NOK/MWh", "--peak-charge", 9)
    assert result["currency"] == "NOK"


def test_skipped_rows_are_not_written_over_the_config(cli, files, tmp_path):
    (config := tmp_path / "w.toml").write_text("format = 1")
    result = cli(*files(stay()), "--config", config, "--skipped", config)
    assert result.exit_code == 2 and config.read_text() == "format = 1"
