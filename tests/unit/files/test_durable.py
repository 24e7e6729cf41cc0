import errno
import os

import pytest

from wattherd.files.durable import drafting, write_durably


def test_a_write_that_fails_changes_nothing_and_names_the_file(tmp_path):
    path = tmp_path / "bid.csv"
    write_durably(path, b"old")
    with pytest.raises(OSError, match=r"No space.*/bid\.csv"), drafting(path) as draft:
        draft.write_text("half")
        raise OSError(errno.ENOSPC, "No space")
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], b"old")


def test_a_private_file_is_private_whatever_a_crash_left(tmp_path):
    (tmp_path / ".key.partial").touch(mode=0o644)
    write_durably(tmp_path / "key", b"secret", private=True)
    assert [(p.name, p.stat().st_mode & 0o777) for p in tmp_path.iterdir()] == [("key", 0o600)]


def test_a_folder_is_synced_before_it_appears_and_its_parents_after(tmp_path, monkeypatch):
    path, synced = tmp_path / "day" / "r1", {}
    monkeypatch.setattr(os, "fsync", lambda fd: synced.update({os.fstat(fd).st_ino: path.exists()}))
    with drafting(path) as draft:
        draft.mkdir()
        (draft / "sessions").write_text("rows")
    order = (path / "sessions", path, path.parent, tmp_path)
    assert [synced[each.stat().st_ino] for each in order] == [False, False, True, True]
