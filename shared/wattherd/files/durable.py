"""Writes that are whole or absent, also after a power cut."""

import errno
import fcntl
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def drafting(path: Path, *, private: bool = False) -> Iterator[Path]:
    """Yields where to make a file, or a folder of files, that then takes the place of `path`.

    All of it is on disk when the block ends, and nothing has changed if the block raises.
    Only its owner can read a `private` file, which keeps the owner of the one that it replaces.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.partial")
    try:
        _remove(draft)
        if private:
            draft.touch(mode=0o600)
        yield draft
        if private and path.exists() and os.geteuid() == 0:
            os.chown(draft, path.stat().st_uid, path.stat().st_gid)
        for written in list(draft.iterdir()) if draft.is_dir() else [draft]:
            with written.open("rb+") as file:
                os.fsync(file.fileno())
        if draft.is_dir():
            _sync_folder(draft)
        draft.replace(path)
    except OSError as error:
        if error.errno and error.filename in (None, str(draft)):
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
    finally:
        _remove(draft)
    # The folders above may be new as well.
    for folder in path.absolute().parents[:3]:
        _sync_folder(folder)


def write_durably(
    path: Path, content: bytes, *, replace: bool = False, private: bool = False
) -> None:
    if path.exists() and not replace:
        raise FileExistsError(0, "it is there already", str(path))
    with drafting(path, private=private) as draft:
        draft.write_bytes(content)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Against other holders in any process. A crash releases it."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _remove(draft: Path) -> None:
    if draft.is_dir():
        shutil.rmtree(draft, ignore_errors=True)
    else:
        draft.unlink(missing_ok=True)


def _sync_folder(folder: Path) -> None:
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        # Windows, some network drives, and folders that we may not read do not allow it.
        if error.errno not in (errno.EACCES, errno.EINVAL, errno.EROFS, errno.ENOTSUP):
            raise
