"""Everything that a system has stored, as one zip file."""

import json
import os
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path, PurePosixPath

from wattherd.domain.errors import InputError, SetupError
from wattherd.domain.settings import Settings
from wattherd.files.durable import drafting
from wattherd.local.launcher import RUNNING_FILE, AlreadyRunningError, launch
from wattherd.local.running import running_store, shell_user
from wattherd.runtime.config import load_settings
from wattherd.runtime.secrets import Secrets
from wattherd.storage.redis.snapshot import RedisSnapshot
from wattherd.storage.sql import schema
from wattherd.storage.sql.tables import REVISION
from wattherd.storage.store import LiveStore

FORMAT = 2
"""Format 1 had no RECORDS: they were in the store's rows, and closed months in the archive."""
MANIFEST, STORE, CONFIG = "manifest.json", "store.jsonl", "wattherd.toml"
RECORDS = "records.jsonl"
ACCOUNTS = "secrets/mosquitto.passwd"
_NOT_STATE = {"mosquitto", "redis", "logs", "lock", RUNNING_FILE, "numba", "cache", "archive"}


def back_up(config: Path, file: Path) -> dict[str, int]:
    """The system may be running or stopped. Returns how many keys and files there were."""
    if file.exists():
        raise InputError("already exists; name a new file", file=file)
    if not file.parent.is_dir():
        raise InputError("no such folder", file=file.parent)
    with (
        drafting(file, private=True) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as backup,
    ):
        return _fill(backup, config)


def unreadable_folders(config: Path) -> list[Path]:
    """Those that a backup by this user leaves out."""
    folders = _folders(load_settings(config)).values()
    return [folder for folder in folders if folder.exists() and not os.access(folder, os.R_OK)]


def _fill(backup: zipfile.ZipFile, config: Path) -> dict[str, int]:
    with _store(config) as store, store.erasure_lock():
        database = store.records.database
        # The store goes first: a day that leaves it meanwhile is then found in the archive.
        keys = _write_rows(backup, STORE, store.snapshot.read_rows())
        with database.reading() as connection:
            _write_rows(backup, RECORDS, schema.read_rows(connection))
        files = {CONFIG: config, **_files(config)}
        for name, path in files.items():
            backup.write(path, name)
    formats = {"format": FORMAT, "store_format": RedisSnapshot.format, "schema": REVISION}
    backup.writestr(MANIFEST, json.dumps(formats))
    return {"keys": keys, "files": len(files)}


def _write_rows(backup: zipfile.ZipFile, name: str, rows: Iterable[object]) -> int:
    count = 0
    with backup.open(name, "w", force_zip64=True) as lines:
        for row in rows:
            lines.write(json.dumps(row).encode() + b"\n")
            count += 1
    return count


def _files(config: Path) -> dict[str, Path]:
    settings, unreadable, files = load_settings(config), unreadable_folders(config), {}
    database = settings.servers.database_file
    for name, folder in _folders(settings).items():
        for path in sorted(folder.rglob("*")) if folder not in unreadable else ():
            parts = path.relative_to(folder).parts
            # A hidden name is a draft, which may be gone in a moment.
            is_draft = any(part.startswith(".") and part != ".gitignore" for part in parts)
            is_database = database is not None and str(path).startswith(str(database))
            is_left_out = is_draft or is_database or (name == "state" and parts[0] in _NOT_STATE)
            if path.is_file() and not is_left_out:
                files["/".join((name, *parts))] = path
    return files


def restore(file: Path, config: Path) -> dict[str, int]:
    """Into a stopped system with an empty store. A missing config file is restored too."""
    with _opened(file) as backup:
        if not config.exists():
            _extract(backup, CONFIG, config)
        settings = load_settings(config)
        folders = _folders(settings)
        if any(folders["archive"].rglob("*.*")):
            raise InputError("is not empty; restore into a new set-up", file=folders["archive"])

        def unpack(top: str) -> int:
            names = [name for name in backup.namelist() if name.startswith(f"{top}/")]
            for name in names:
                folders[top].mkdir(mode=0o700, parents=True, exist_ok=True)
                _extract(backup, name, folders[top] / name.partition("/")[2])
            return len(names)

        # The store may ask for the password that is in the backup.
        had_secrets = (folders["secrets"] / "redis").exists()
        files = 0 if had_secrets else unpack("secrets")
        with _store(config, stopped=True) as store:
            if not store.snapshot.is_empty():
                raise InputError("the store is not empty; restore into a new set-up", file=config)
            _restore_records(backup, store)
            with backup.open(STORE) as rows:
                keys = store.snapshot.write_rows(map(json.loads, rows))
            files += unpack("archive") + unpack("state")
            shell_user(store).record("restore backup")
        # Servers of the operator's own already go by the passwords that were here.
        servers = settings.servers
        if had_secrets and servers.database_file and not (servers.redis_url or servers.mqtt_url):
            files += unpack("secrets")
        elif had_secrets and ACCOUNTS in backup.namelist():
            Secrets(folders["secrets"]).adopt_devices(backup.read(ACCOUNTS).decode())
    return {"keys": keys, "files": files}


def restore_records(file: Path | None, config: Path) -> None:
    """Fill an empty database from a backup, or with no file from what Redis has of it."""
    with ExitStack() as exits:
        backup = exits.enter_context(_opened(file)) if file else None
        if backup and RECORDS not in backup.namelist():
            raise InputError(
                "it predates the database, so it can only be restored whole", file=file
            )
        store = exits.enter_context(_store(config))
        _restore_records(backup, store)
        if not backup:
            store.unopened_records().forget_source()
        shell_user(store).record("restore records", {"from": "backup" if backup else "Redis"})


def _restore_records(backup: zipfile.ZipFile | None, store: LiveStore) -> None:
    records = store.unopened_records()
    with closing(records.database), records.database.writing() as connection:
        if not records.is_empty():
            raise InputError(f"the database {records.database.where} is not empty; use a new one")
        if backup and RECORDS in backup.namelist():
            revision = json.loads(backup.read(MANIFEST))["schema"]
            with backup.open(RECORDS) as rows:
                schema.replace_rows(connection, revision, map(json.loads, rows))


def has_config(file: Path, config: Path) -> bool:
    """Whether the backup was taken with this very config."""
    with zipfile.ZipFile(file) as backup:
        return backup.read(CONFIG) == config.read_bytes()


def _extract(backup: zipfile.ZipFile, name: str, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch(mode=0o600)
    path.write_bytes(backup.read(name))


def _folders(settings: Settings) -> dict[str, Path]:
    servers = settings.servers
    return {
        "archive": settings.archive_folder,
        "state": servers.state_dir,
        "secrets": servers.secrets_dir,
    }


@contextmanager
def _store(config: Path, *, stopped: bool = False) -> Iterator[LiveStore]:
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
        formats["schema"] = int(manifest["schema"]) if formats["backup"] == FORMAT else 0
        damaged = backup.testzip()
        for needed in (STORE, CONFIG, *[RECORDS] * bool(formats["schema"])):
            backup.getinfo(needed)
    except (zipfile.BadZipFile, KeyError, ValueError, TypeError, EOFError, zlib.error):
        raise InputError("this is not a whole Wattherd backup", file=file) from None
    with backup:
        newest = {"backup": FORMAT, "store": RedisSnapshot.format, "schema": int(REVISION)}
        for name, ours in newest.items():
            if formats[name] > ours:
                cause = f"this is {name} format {formats[name]}; this Wattherd reads up to {ours}"
                raise InputError(cause, file=file)
        if damaged:
            raise InputError(f"{damaged} in it is damaged", file=file)
        for name in backup.namelist():
            if ".." in PurePosixPath(name).parts or "//" in name or name.endswith("/"):
                raise InputError(f"it holds the bad name {name!r}", file=file)
        yield backup
