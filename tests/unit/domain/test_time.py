from datetime import UTC, datetime

import numpy as np
import pytest

from wattherd.domain.time import HOUR, from_iso, from_wall, to_datetime, to_wall, zone

ZONES = ["UTC", "Europe/Oslo", "America/Santiago", "Australia/Lord_Howe", "Asia/Kathmandu"]
A_YEAR = np.arange(from_iso("2019-01-01T00:00Z"), from_iso("2020-01-01T00:00Z"), HOUR / 2)


@pytest.mark.parametrize("name", ZONES)
def test_the_wall_clock_agrees_with_the_time_zone_database(name):
    expected = [to_datetime(t, name).replace(tzinfo=UTC).timestamp() for t in A_YEAR]
    np.testing.assert_equal(to_wall(A_YEAR, name), expected)


@pytest.mark.parametrize("fold", [False, True])
@pytest.mark.parametrize("name", ZONES)
def test_repeated_and_skipped_hours_are_read_as_datetime_reads_them(name, fold):
    walls = (datetime.fromtimestamp(t, UTC).replace(tzinfo=zone(name), fold=fold) for t in A_YEAR)
    np.testing.assert_equal(from_wall(A_YEAR, name, fold=fold), [t.timestamp() for t in walls])


@pytest.mark.parametrize("convert", [to_wall, from_wall])
@pytest.mark.parametrize("times", [[], [np.nan], [np.nan, 0.0]])
def test_unknown_times_stay_unknown(convert, times):
    assert np.isnan(convert(np.array(times), "Europe/Oslo")).tolist() == np.isnan(times).tolist()
