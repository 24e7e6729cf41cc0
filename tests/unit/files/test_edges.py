"""Edges of the quick ways through a table."""

from datetime import UTC, datetime

import numpy as np
import pytest

from tests.support.sample_files import SESSIONS, save
from wattherd.domain.errors import InputError
from wattherd.domain.time import from_wall, zone
from wattherd.files import limits
from wattherd.files.sessions import read_sessions


def test_text_that_starts_like_zlib_data_is_text(tmp_path):
    assert list(read_sessions(save(tmp_path, "x^2 report\n" + SESSIONS)).data.id) == ["a", "b"]


def test_a_cell_past_an_empty_one_still_overflows_the_header(tmp_path):
    reading = read_sessions(save(tmp_path, SESSIONS.replace("Oslo", "Oslo, ,7")))
    assert reading.found.skipped == {"more_cells_than_the_header": 1}


@pytest.mark.parametrize("fold", [False, True])
@pytest.mark.parametrize("name", ["Europe/Oslo", "America/Santiago", "Australia/Lord_Howe"])
def test_wall_clock_times_agree_with_the_zone_database(name, fold):
    wall = np.arange(1_700_000_000, 1_735_000_000, 1700.0)
    moments = (datetime.fromtimestamp(t, UTC).replace(tzinfo=zone(name), fold=fold) for t in wall)
    assert list(from_wall(wall, name, fold=fold)) == [moment.timestamp() for moment in moments]


def test_lines_are_limited(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "ROWS", 2)
    with pytest.raises(InputError, match="more than 2 lines"):
        read_sessions(save(tmp_path, SESSIONS))
