import pytest

from wattherd.domain.series import Prices
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import DAY, HOUR, Slots, from_iso
from wattherd.files.write import write_prices, write_sessions

MIDNIGHT = from_iso("2026-01-15T00:00:00Z")


def test_a_day_whose_prices_sum_to_almost_nothing_does_not_swamp_the_value(cli_json, tmp_path):
    sessions, prices, report = (tmp_path / name for name in ("s.csv", "p.csv", "f.html"))
    write_sessions(sessions, Sessions.of([MIDNIGHT], MIDNIGHT + 2 * DAY, 15, max_kw=5))
    hourly = [30] * 12 + [50] * 12 + [-10] * 12 + [10.01] * 12
    write_prices(prices, Prices.on(Slots(MIDNIGHT, HOUR, 48), hourly))
    result = cli_json("flex", "--sessions", sessions, "--prices", prices, "--report", report)
    assert result["mean_kwh"] == pytest.approx(35)
    assert [day["value_kwh"] for day in result["days"]] == pytest.approx([8.75, 70_035])
    assert result["value_kwh"] == pytest.approx(35 * (20 + 20.01) / 80.01)
    assert "taken to have 50 kWh" in report.read_text(encoding="utf-8")
