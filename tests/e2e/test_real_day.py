"""Real sessions and real prices, through the separate services."""

import pytest

pytestmark = pytest.mark.timeout(900)


def test_a_real_day_is_cheaper_than_charging_on_arrival_within_the_limit(
    real_data, cli_json, tmp_path
):
    result = cli_json(
        *("demo", "--sessions", real_data / "sessions/norway_residential_2018-02_2020-02.csv.gz"),
        *("--timezone", "Europe/Oslo", "--prices", real_data / "prices/entsoe_DE_2019.csv"),
        *("--day", "2019-11-20", "--limit-kw", 100, "--report", tmp_path / "report.html"),
    )
    direct_per_mwh = 1000 * result["direct_cost"] / result["requested_kwh"]
    assert (result["sessions"], round(result["requested_kwh"])) == (96, 1229)
    assert (round(direct_per_mwh, 2), round(result["direct_peak_kw"])) == (54.09, 146)

    assert result["peak_kw"] <= 100
    assert result["limit_exceeded_kwh"] == 0
    assert result["delivered_kwh"] >= 0.99 * result["requested_kwh"]
    assert result["delivered_kwh"] == pytest.approx(result["metered_kwh"], rel=0.001)
    assert result["cost"] == pytest.approx(
        result["metered_cost"] + result["imbalance_penalty"], rel=0.001
    )
    # Nothing can beat perfect foresight by much, even with 1% undelivered.
    assert 0.98 * 43.48 < 1000 * result["cost"] / result["delivered_kwh"] <= 0.92 * direct_per_mwh
    assert result["bid_kwh"] > 0
    assert result["imbalance_penalty"] > 0
