import json
import stat
import zipfile
from pathlib import Path

import pytest

from wattherd.domain.errors import InputError
from wattherd.local import servers
from wattherd.local.launcher import launch
from wattherd.runtime.secrets import Secrets
from wattherd.storage.redis.connection import check_format, connect
from wattherd.storage.redis.keys import FORMAT_KEY, area_key
from wattherd.storage.redis.snapshot import RedisSnapshot

EVERY_BYTE = bytes(range(256))
KEYS = 7
"""The six of `fill` that are kept, and the one that names the database."""


def fill(redis):
    redis.set(area_key("a", "string"), EVERY_BYTE, ex=1000)
    redis.hset(area_key("a", "hash"), mapping={EVERY_BYTE: 1, "ø": "ø"})
    redis.zadd(area_key("b", "zset"), {"x": 1800000000.123, "y": -1})
    redis.rpush(area_key("b", "list"), 2, 1, 2)
    redis.sadd(area_key("b", "set"), "only")
    redis.xadd(area_key("c", "stream"), {"k": EVERY_BYTE})
    redis.hset(area_key("c", "outlets"), "c:1", "commands that a later one may have replaced")


def content(config):
    with launch(config, quiet=True) as stack, connect(stack.redis_url) as redis:
        assert not redis.exists(area_key("c", "outlets")) or config.parent.name == "old"
        rows = (row for row in RedisSnapshot(redis).read_rows() if "{area:" in row["key"])
        return {row["key"]: (row["value"], row["ttl_ms"] > 0) for row in rows}


@pytest.fixture
def old(tmp_path, cli_json):
    """A system's config file, and a backup that was taken while it ran."""
    cli_json("init", tmp_path / "old")
    config, file = tmp_path / "old" / "wattherd.toml", tmp_path / "backup.zip"
    day = tmp_path / "old" / "state" / "archive" / "default" / "2026-01-01" / "sessions.parquet"
    day.parent.mkdir(parents=True)
    day.write_bytes(EVERY_BYTE)
    cli_json("secrets", "add", "charger", "bay-1", "--config", config)
    with launch(config, quiet=True) as stack, connect(stack.redis_url) as redis:
        fill(redis)
        assert cli_json("backup", file, "--config", config)["keys"] == KEYS
    return config, file


def test_a_restore_keeps_the_password_that_a_database_of_ones_own_goes_by(
    old, postgres, tmp_path, cli_json, monkeypatch
):
    cli_json("init", tmp_path / "new")
    config, password = tmp_path / "new" / "wattherd.toml", tmp_path / "new/secrets/database"
    before = password.read_text()
    monkeypatch.setenv("WATTHERD_DATABASE_URL", postgres.new_database().replace(":secret-word", ""))
    cli_json("restore", old[1], "--config", config)
    assert password.read_text() == before
    assert cli_json("secrets", "list", "--config", config) == {"accounts": ["bay-1"]}


def test_a_backup_restores_whole_into_a_new_folder(old, tmp_path, cli_json):
    config, file = old
    new = tmp_path / "new" / "wattherd.toml"
    cli_json("restore", file, "--config", new)
    assert {stat.S_IMODE(path.stat().st_mode) for path in (file, new)} == {0o600}
    assert (restored := content(new)) == content(config)
    assert restored[area_key("a", "string")] == (EVERY_BYTE.decode("latin-1"), True)
    assert next(new.parent.rglob("sessions.parquet")).read_bytes() == EVERY_BYTE
    assert cli_json("secrets", "list", "--config", new) == {"accounts": ["bay-1"]}
    assert cli_json("backup", tmp_path / "stopped.zip", "--config", new)["keys"] == KEYS


def test_a_store_of_your_own_is_reached_with_the_password_in_the_backup(
    old, tmp_path, cli_json, monkeypatch
):
    config, file = old
    new, secrets = tmp_path / "new" / "wattherd.toml", Secrets(config.parent / "secrets")
    with servers.redis(tmp_path / "own", durable=False, secrets=secrets) as own:
        monkeypatch.setenv("WATTHERD_REDIS_URL", own.url)
        assert cli_json("restore", file, "--config", new)["keys"] == KEYS
    assert cli_json("secrets", "list", "--config", new) == {"accounts": ["bay-1"]}


def test_servers_of_your_own_keep_their_passwords_and_get_the_chargers_accounts(
    old, tmp_path, cli, cli_json, monkeypatch
):
    new = Path(cli_json("init", tmp_path / "new")["config"])
    new.write_text(new.read_text() + "# changed\n")
    secrets = Secrets(new.parent / "secrets")
    password = (secrets.folder / "redis").read_text()
    with servers.redis(tmp_path / "own", durable=False, secrets=secrets) as own:
        monkeypatch.setenv("WATTHERD_REDIS_URL", own.url)
        assert "differs from the wattherd.toml" in cli("restore", old[1], "--config", new).stderr
    assert (secrets.devices(), (secrets.folder / "redis").read_text()) == (["bay-1"], password)


def test_a_backup_leaves_drafts_out_and_says_what_it_may_not_read(old, tmp_path, cli, monkeypatch):
    config, _ = old
    draft = config.parent / "state" / "archive" / "default" / "2026-01-02" / ".r1.partial"
    draft.mkdir(parents=True)
    (draft / "half.parquet").touch()
    # As in Compose, where a service may open its own passwords but not list the folder.
    monkeypatch.setattr("os.access", lambda path, *_, **__: not str(path).endswith("secrets"))
    result = cli("backup", tmp_path / "partial.zip", "--config", config)
    assert f"Left out {config.parent / 'secrets'}" in result.stderr
    with zipfile.ZipFile(tmp_path / "partial.zip") as backup:
        assert not [name for name in backup.namelist() if "secrets" in name or "half" in name]


def test_nothing_is_overwritten(old, cli):
    config, file = old
    assert "already exists" in cli("backup", file, "--config", config).stderr
    assert "is not empty" in cli("restore", file, "--config", config).stderr
    next(config.parent.rglob("sessions.parquet")).unlink()
    assert "the store is not empty" in cli("restore", file, "--config", config).stderr


@pytest.mark.parametrize(
    ("manifest", "extra", "cause"),
    [
        ({"format": 3, "store_format": 1}, "x", "backup format 3; this Wattherd reads up to 2"),
        ({"format": 1, "store_format": 7}, "x", "store format 7; this Wattherd reads up to 2"),
        ({"format": 1, "store_format": 1}, "state/../../x", "bad name"),
        ({}, "x", "not a whole Wattherd backup"),
    ],
)
def test_a_backup_that_cannot_be_used_is_refused_by_name(tmp_path, cli, manifest, extra, cause):
    with zipfile.ZipFile(tmp_path / "b.zip", "w") as backup:
        backup.writestr("manifest.json", json.dumps(manifest))
        for name in ("store.jsonl", "wattherd.toml", extra):
            backup.writestr(name, "")
    result = cli("restore", tmp_path / "b.zip", "--config", tmp_path / "new" / "wattherd.toml")
    assert (result.exit_code, cause in result.stderr) == (2, True)
    assert not (tmp_path / "new").exists()


def test_a_newer_store_is_refused_by_name(redis):
    redis.set(FORMAT_KEY, 3)
    with pytest.raises(InputError, match="the store has format 3; this Wattherd reads up to 2"):
        check_format(redis)
