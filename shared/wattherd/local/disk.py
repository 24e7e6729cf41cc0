"""Notices a full disk, which otherwise shows only as servers that keep ending."""

import errno
import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from pathlib import Path

from wattherd.domain.errors import SetupError
from wattherd.domain.settings import Settings

log = logging.getLogger(__name__)

LEAST_BYTES = 2**20
"""Writes fail before the last block is taken, and a failed one gives its blocks back."""
REPEAT_S = 60.0


def is_full(folder: Path) -> bool:
    """It need not exist yet."""
    try:
        disk = os.statvfs(next(p for p in (folder, *folder.absolute().parents) if p.exists()))
    except OSError:
        return False
    # Some blocks are kept for root, and some file systems report 0 of 0.
    blocks = disk.f_bfree if os.geteuid() == 0 else disk.f_bavail
    no_space = disk.f_blocks > 0 and blocks * disk.f_frsize < LEAST_BYTES
    return no_space or (disk.f_files > 0 and disk.f_favail == 0)


def _full(folder: Path) -> str:
    return f"the disk that holds {folder.absolute()} is full; free some space on it"


@contextmanager
def needing_space(folder: Path) -> Iterator[None]:
    """Refuses to start on a full disk, and names it if it is why the block fails."""
    if is_full(folder):
        raise SetupError(_full(folder))
    try:
        yield
    except (OSError, SetupError) as error:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise SetupError(
                _full(Path(error.filename).parent if error.filename else folder)
            ) from None
        if is_full(folder):
            raise SetupError(f"{_full(folder)}\n{error}") from None
        raise


class DiskWatch:
    """Of each folder that a running system writes to."""

    def __init__(self, settings: Settings) -> None:
        state = settings.servers.state_dir
        others = (settings.archive_folder, *(p.bidding.folder for p in settings.portfolios))
        self._folders = {state, *filter(None, others)}
        self._said_at: dict[Path, float] = {}

    def look(self) -> None:
        now = time.monotonic()
        full = set(filter(is_full, self._folders))
        for folder in self._said_at.keys() - full:
            del self._said_at[folder]
            log.info(f"the disk that holds {folder.absolute()} has space again")
        for folder in full:
            is_due = now - self._said_at.get(folder, -inf) >= REPEAT_S
            if is_due and full.isdisjoint(folder.parents):
                self._said_at[folder] = now
                log.error(_full(folder))
