"""Every publisher's file against `expected.json`, and publishers against each other."""

import json
from collections import Counter
from datetime import date, datetime
from functools import cache

import numpy as np
import pytest

from tests.support import REAL_DATA
from wattherd.domain.time import HOUR, Slots, from_iso, local_day, to_datetime, zone
from wattherd.files.load import read_base_load
from wattherd.files.prices import read_imbalance_prices, read_prices
from wattherd.files.reading import ReadOptions
from wattherd.files.sessions import read_sessions

LISTING = REAL_DATA / "expected.json"
FILES = json.loads(LISTING.read_text("utf-8"))["files"] if LISTING.exists() else {}
FACTS = {name: entry["facts"] for name, entry in FILES.items()}
SERIES = [
    (name, series)
    for name, facts in FACTS.items()
    for series in facts.get("series", ())
    if not series.endswith("only")
]

pytestmark = pytest.mark.usefixtures("real_data")


@cache
def prices(name, price_zone=None):
    return read_prices(REAL_DATA / name, ReadOptions(price_zone=price_zone))


def instant(text, timezone):
    moment = datetime.fromisoformat(text)
    return moment.replace(tzinfo=moment.tzinfo or zone(timezone)).timestamp()


@pytest.mark.parametrize("name", [name for name in FACTS if name.startswith("sessions/")])
def test_sessions(name):
    facts, reading = FACTS[name], read_sessions(REAL_DATA / name)
    sessions, found = reading.data, reading.found
    assert (found.rows, found.usable) == (facts["rows"], facts["usable_rows"])
    assert len(set(sessions.id)) == len(sessions) == found.usable
    assert found.skipped == facts["unusable_by_reason"]
    assert sessions.energy_kwh.sum() == pytest.approx(facts["kwh_usable"], abs=1e-3)
    assert sessions.energy_kwh.max() == pytest.approx(facts["max_kwh"], abs=1e-3)
    assert found.first // 60 * 60 == instant(facts["first_plug_in"], found.timezone)
    assert found.last // 60 * 60 == instant(facts["last_plug_in"], found.timezone)
    suspect = facts["usable_but_suspect"]
    for reason in suspect.keys() - {"mean_power_over_55_kw"}:
        assert found.suspect.get(reason, 0) == suspect[reason]
    if "unclaimed" in facts:
        assert np.isnan(sessions.stated_departure).sum() == facts["unclaimed"]
        assert np.isnan(sessions.stated_energy_kwh).sum() >= facts["unclaimed"]
    if "stations" in facts:
        assert len(set(sessions.station)) == facts["stations"]
    repaired = [text for text in found.assumed if "swapped" in text]
    assert len(repaired) == ("without_repair" in facts)
    assert all(f"{facts['plug_in_dates_changed_by_repair']:,}" in text for text in repaired)


def test_a_date_order_turns_the_dundee_repair_off():
    name = "sessions/dundee_2018-03_2018-06.csv.gz"
    found = read_sessions(REAL_DATA / name, ReadOptions(date_order="ymd")).found
    literal = FACTS[name]["without_repair"]
    assert found.rows - found.usable == literal["unusable_rows"]
    assert found.first == instant(literal["first_plug_in"], found.timezone)


def test_the_two_norwegian_sets_are_not_added_where_they_overlap():
    reading = read_sessions(sorted((REAL_DATA / "sessions").glob("norway_*")))
    in_both = (reading.data.site == "TRO_R").sum()
    assert reading.found.skipped["also_in_an_earlier_file"] == in_both > 6600


@pytest.mark.parametrize(("name", "series"), SERIES)
def test_prices(name, series):
    facts, wanted = FACTS[name], FACTS[name]["series"][series]
    reading = prices(name, None if series == "price" else series)
    data, found = reading.data, reading.found
    assert len(data) == found.usable == wanted["n"]
    assert data.value.mean() == pytest.approx(wanted["mean"], abs=1e-4)
    assert (data.value.min(), data.value.max()) == (wanted["min"], wanted["max"])
    assert (data.value < 0).sum() == wanted["negative"]
    assert data.currency == ("USD" if "pjm" in name.lower() else "EUR")
    if series != next(iter(facts["series"])):
        return
    assert found.rows == facts.get("rows", wanted["n"])
    assert found.skipped == facts.get("unusable_by_reason", {})
    if "first_start" in facts:
        assert found.first == instant(facts["first_start"], found.timezone)
        assert found.last == instant(facts["last_start"], found.timezone)
    if "step_minutes" in facts:
        step_s = 60 * facts["step_minutes"]
        assert set(data.end - data.start) == {step_s}
        assert sum(end - start for start, end in data.gaps()) / step_s == facts["missing_intervals"]


def test_omie_days():
    facts, data = FACTS["prices/omie/"], prices("prices/omie/", "ES").data
    days = Counter(str(local_day(start, "Europe/Madrid")) for start in data.start)
    assert Counter(map(str, days.values())) == facts["days_by_period_count"]
    assert facts["dst_days"].items() <= days.items()
    missing = [str(local_day(start, "Europe/Madrid")) for start, _ in data.gaps()]
    assert missing == facts["missing_days"]
    mean = np.average(data.value, weights=data.end - data.start)
    assert mean == pytest.approx(facts["series"]["ES"]["time_weighted_mean"], abs=1e-4)


@pytest.mark.parametrize("name", [name for name in FACTS if name.endswith(".xml")])
def test_a44(name):
    data = prices(name, FACTS[name]["zone"]).data
    periods = [period for period in FACTS[name]["periods"] if period.get("sequence", 1) == 1]
    assert len(data) == sum(period["intervals"] for period in periods)
    for period in periods:
        start = from_iso(period["start"])
        day = data.between(start, start + 24 * HOUR)
        assert set(day.end - day.start) == {60 * period["minutes"]}
        assert day.value.mean() == pytest.approx(period["mean"], abs=1e-4)


SMARD = ("smard_2024_hourly.csv", "Deutschland/Luxemburg")


@pytest.mark.parametrize(
    ("one", "other", "count"),
    [
        (("entsoe_a44_ES_2025-09-29_2025-10-02.xml", None), ("omie/", "ES"), 240),
        (("entsoe_a44_DE-LU_2024-10-06_2024-10-07.xml", None), SMARD, 48),
        (("awattar_DE_2024-06-14_2024-06-16.json", None), SMARD, 72),
        (("entsoe_DE_2019.csv", None), ("nordpool_elspot_2019.csv", "DE-LU"), 4345),
    ],
)
def test_publishers_agree_to_the_cent(one, other, count):
    ours, theirs = (prices(f"prices/{name}", column).data for name, column in (one, other))
    shared, here, there = np.intersect1d(ours.start, theirs.start, return_indices=True)
    assert len(shared) == count
    np.testing.assert_array_equal(ours.end[here], theirs.end[there])
    np.testing.assert_allclose(ours.value[here], theirs.value[there], atol=0.005)


def test_nord_pool_years_join_and_no3_is_trondheim():
    years = sorted((REAL_DATA / "prices").glob("nordpool_elspot_*"), reverse=True)
    data = read_prices(years, ReadOptions(price_zone="NO3", timezone="Asia/Tokyo")).data
    assert (len(data), data.gaps()) == (8760 * 2 + 1440, [])
    assert data.start[0] == from_iso("2017-12-31T23:00Z")
    assert data.value[:8760].mean() == pytest.approx(44.0838, abs=1e-4)


def test_imbalance_and_real_time_prices():
    reading = read_imbalance_prices(REAL_DATA / "prices/entsoe_HR_2023_imbalance.csv")
    assert reading.found.columns["long"][0] + reading.found.columns["short"][0] == "+-"
    assert reading.data.long.value.mean() == pytest.approx(106.2064, abs=1e-4)
    name = "prices/pjm_rt_hrl_lmps_hubs_2025-05_2025-07.csv.gz"
    both = read_imbalance_prices(REAL_DATA / name, ReadOptions(price_zone="western hub")).data
    assert both.long.value.mean() == both.short.value.mean() == pytest.approx(48.9473, abs=1e-4)


def test_bdew_profile():
    year = Slots(from_iso("2023-12-31T23:00Z"), 900, 366 * 96)
    options = ReadOptions(yearly_kwh=1e6)
    load = read_base_load(REAL_DATA / "load/bdew_h25.csv", options, (year.start, year.end - 1)).data
    assert load.mean_on(year).sum() / 4 == pytest.approx(1e6)

    def kwh_before_season(month, day):
        d = date(2024, month, day).timetuple().tm_yday
        season = -3.92e-10 * d**4 + 3.2e-7 * d**3 - 7.02e-5 * d**2 + 0.0021 * d + 1.24
        slots = Slots.of_day(date(2024, month, day), "Europe/Berlin")
        return load.mean_on(slots).sum() / 4 / season

    workday = FACTS["load/bdew_h25.csv"]["january_workday_kwh"]
    assert kwh_before_season(1, 10) == pytest.approx(workday, rel=0.005)
    assert kwh_before_season(1, 1) == pytest.approx(kwh_before_season(1, 7))
    assert kwh_before_season(1, 7) > 1.05 * workday


def test_e_redes_profile():
    path, options = REAL_DATA / "load/eredes_profiles_2023.csv.gz", ReadOptions(yearly_kwh=3500)
    reading = read_base_load(path, options)
    load = reading.data
    assert (len(load), load.gaps(), reading.found.skipped) == (35040, [], {})
    assert (load.start[0], load.end[-1]) == (
        from_iso("2023-01-01T00:00Z"),
        from_iso("2024-01-01T00:00Z"),
    )
    assert load.value.sum() / 4 == pytest.approx(3500)
    assert load.value[0] == pytest.approx(0.0376807 * 3.5 * 4)

    later, model = (
        Slots.of_day(day, "Europe/Lisbon") for day in (date(2025, 6, 11), date(2023, 6, 14))
    )
    assert to_datetime(later.end).weekday() == to_datetime(model.end).weekday()
    moved = read_base_load(path, options, (later.start, later.end)).data
    np.testing.assert_allclose(moved.mean_on(later), load.mean_on(model))


@pytest.mark.parametrize("name", [name for name in FACTS if name != "prices/omie/"])
def test_inspect_knows_each_file_with_no_flags(name, cli_json):
    result = cli_json("inspect", REAL_DATA / name)
    assert result["kind"] == name.partition("/")[0]
    assert result["rows"] == result["usable"] + result["other_rows"] + sum(
        result["skipped"].values()
    )
