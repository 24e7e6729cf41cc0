"""Everything that a system has stored, as one zip file."""

import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath

from wattherd.domain.errors import InputError, SetupError
from wattherd.domain.settings import Settings
from wattherd.files.durable import drafting
from wattherd.local.launcher import RUNNING_FILE, AlreadyRunningError, launch
from wattherd.local.running import running_store
from wattherd.runtime.config import load_settings
from wattherd.runtime.secrets import Secrets
from wattherd.storage.redis.snapshot import RedisSnapshot

FORMAT = 1
MANIFEST, STORE, CONFIG = "manifest.json", "store.jsonl", "wattherd.toml"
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
    keys = 0
    # The store goes first: a day that leaves it meanwhile is then found in the archive.
    with _snapshot(config) as snapshot, backup.open(STORE, "w", force_zip64=True) as rows:
        for row in snapshot.read_rows():
            rows.write(json.dumps(row).encode() + b"\n")
            keys += 1
    files, unreadable = {CONFIG: config}, unreadable_folders(config)
    for name, folder in _folders(load_settings(config)).items():
        for path in sorted(folder.rglob("*")) if folder not in unreadable else ():
            parts = path.relative_to(folder).parts
            # A hidden name is a draft, which may be gone in a moment.
            is_draft = any(part.startswith(".") and part != ".gitignore" for part in parts)
            if path.is_file() and not is_draft and not (name == "state" and parts[0] in _NOT_STATE):
                files["/".join((name, *parts))] = path
    for name, path in files.items():
        backup.write(path, name)
    backup.writestr(MANIFEST, json.dumps({"format": FORMAT, "store_format": RedisSnapshot.format}))
    return {"keys": keys, "files": len(files)}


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
        with _snapshot(config, stopped=True) as snapshot:
            if not snapshot.is_empty():
                raise InputError("the store is not empty; restore into a new set-up", file=config)
            with backup.open(STORE) as rows:
                keys = snapshot.write_rows(map(json.loads, rows))
        files += unpack("archive") + unpack("state")
        # Servers of the operator's own already go by the passwords that were here.
        if had_secrets and not (settings.servers.redis_url or settings.servers.mqtt_url):
            files += unpack("secrets")
        elif had_secrets and ACCOUNTS in backup.namelist():
            Secrets(folders["secrets"]).adopt_devices(backup.read(ACCOUNTS).decode())
    return {"keys": keys, "files": files}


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
def _snapshot(config: Path, *, stopped: bool = False) -> Iterator[RedisSnapshot]:
    """The running system's store, or its servers started for the purpose."""
    with ExitStack() as exits:
        try:
            exits.enter_context(launch(config, quiet=True))
        except AlreadyRunningError:
            if stopped:
                raise SetupError("Wattherd is running; stop it before you restore") from None
        yield exits.enter_context(running_store(config)).snapshot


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
        for name, ours in (("backup", FORMAT), ("store", RedisSnapshot.format)):
            if formats[name] > ours:
                cause = f"this is {name} format {formats[name]}; this Wattherd reads up to {ours}"
                raise InputError(cause, file=file)
        if damaged:
            raise InputError(f"{damaged} in it is damaged", file=file)
        for name in backup.namelist():
            if ".." in PurePosixPath(name).parts or "//" in name or name.endswith("/"):
                raise InputError(f"it holds the bad name {name!r}", file=file)
        yield backup
