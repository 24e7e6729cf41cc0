"""Everything that a system has stored, as one zip file."""

import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath

from redis import Redis

from wattherd.domain.errors import InputError, SetupError
from wattherd.domain.settings import Settings
from wattherd.runtime.config import load_settings
from wattherd.runtime.launcher import RUNNING_FILE, AlreadyRunningError, launch
from wattherd.runtime.running import running_store
from wattherd.runtime.store import connection, snapshot
from wattherd.runtime.store.ledger import archive_folder

FORMAT = 1
MANIFEST, STORE, CONFIG = "manifest.json", "store.jsonl", "wattherd.toml"
_NOT_STATE = {"mosquitto", "redis", "logs", "lock", RUNNING_FILE, "numba", "cache", "archive"}


def back_up(config: Path, file: Path) -> dict[str, int]:
    """The system may be running or stopped. Returns how many keys and files there were."""
    if file.exists():
        raise InputError("already exists; name a new file", file=file)
    draft = file.with_name(f".{file.name}.part")
    try:
        private = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
        with os.fdopen(private, "wb") as output:
            with zipfile.ZipFile(output, "w", zipfile.ZIP_DEFLATED) as backup:
                counts = _fill(backup, config)
            output.flush()
            os.fsync(output.fileno())
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)
    return counts


def _fill(backup: zipfile.ZipFile, config: Path) -> dict[str, int]:
    keys = 0
    # The store goes first: a day that leaves it meanwhile is then found in the archive.
    with _store(config) as redis, backup.open(STORE, "w", force_zip64=True) as rows:
        for row in snapshot.read_rows(redis):
            rows.write(json.dumps(row).encode() + b"\n")
            keys += 1
    files = {CONFIG: config}
    for name, folder in _folders(load_settings(config)).items():
        for path in sorted(folder.rglob("*")):
            parts = path.relative_to(folder).parts
            if path.is_file() and not (name == "state" and parts[0] in _NOT_STATE):
                files["/".join((name, *parts))] = path
    for name, path in files.items():
        backup.write(path, name)
    backup.writestr(MANIFEST, json.dumps({"format": FORMAT, "store_format": connection.FORMAT}))
    return {"keys": keys, "files": len(files)}


def restore(file: Path, config: Path) -> dict[str, int]:
    """Into a stopped system with an empty store. A missing config file is restored too."""
    with _opened(file) as backup:
        if not config.exists():
            config.parent.mkdir(parents=True, exist_ok=True)
            config.write_bytes(backup.read(CONFIG))
        folders = _folders(load_settings(config))
        if any(folders["archive"].rglob("*.*")):
            raise InputError("is not empty; restore into a new set-up", file=folders["archive"])
        with _store(config, stopped=True) as redis:
            if not snapshot.is_empty(redis):
                raise InputError("the store is not empty; restore into a new set-up", file=config)
            with backup.open(STORE) as rows:
                keys = snapshot.write_rows(redis, map(json.loads, rows))
        members = [name for name in backup.namelist() if name.partition("/")[0] in folders]
        # Servers of the operator's own already go by the passwords that are here.
        if load_settings(config).servers.redis_url and any(folders["secrets"].glob("*")):
            members = [name for name in members if not name.startswith("secrets/")]
        for name in members:
            top, _, rest = name.partition("/")
            folders[top].mkdir(mode=0o700, parents=True, exist_ok=True)
            path = folders[top] / rest
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch(mode=0o600)
            path.write_bytes(backup.read(name))
    return {"keys": keys, "files": len(members)}


def _folders(settings: Settings) -> dict[str, Path]:
    servers = settings.servers
    return {
        "archive": archive_folder(settings),
        "state": servers.state_dir,
        "secrets": servers.secrets_dir,
    }


@contextmanager
def _store(config: Path, *, stopped: bool = False) -> Iterator[Redis]:
    """The running system's store, or its servers started for the purpose."""
    with ExitStack() as exits:
        try:
            exits.enter_context(launch(config, quiet=True))
        except AlreadyRunningError:
            if stopped:
                raise SetupError("Wattherd is running; stop it before you restore") from None
        yield exits.enter_context(running_store(config))


@contextmanager
def _opened(file: Path) -> Iterator[zipfile.ZipFile]:
    """Checked whole before anything is written."""
    try:
        backup = zipfile.ZipFile(file)
        manifest = json.loads(backup.read(MANIFEST))
        formats = {"backup": int(manifest["format"]), "store": int(manifest["store_format"])}
        damaged = backup.testzip()
        for needed in (STORE, CONFIG):
            backup.getinfo(needed)
    except (zipfile.BadZipFile, KeyError, ValueError, TypeError, EOFError, zlib.error):
        raise InputError("this is not a whole Wattherd backup", file=file) from None
    with backup:
        for name, ours in (("backup", FORMAT), ("store", connection.FORMAT)):
            if formats[name] > ours:
                cause = f"this is {name} format {formats[name]}; this Wattherd reads up to {ours}"
                raise InputError(cause, file=file)
        if damaged:
            raise InputError(f"{damaged} in it is damaged", file=file)
        for name in backup.namelist():
            if ".." in PurePosixPath(name).parts or "//" in name or name.endswith("/"):
                raise InputError(f"it holds the bad name {name!r}", file=file)
        yield backup
