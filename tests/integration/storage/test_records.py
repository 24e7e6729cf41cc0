"""The records, on SQLite and on a real PostgreSQL."""

import json
import os
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import date
from itertools import count
from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from redis.client import Pipeline, Redis
from sqlalchemy import text

from tests.stored.make_fixture import answers
from tests.stored.test_releases import includes, released_answers
from tests.support import ROOT
from wattherd.app.audit import Actor
from wattherd.app.chargers.admission import ChargerChanges, Login
from wattherd.app.drivers import save_account
from wattherd.app.erasure import finish_erasures
from wattherd.app.fleet import change_fleet
from wattherd.domain.audit import AuditEntry
from wattherd.domain.drivers import Account
from wattherd.domain.errors import DatabaseAwayError, InputError, SetupError, StaleEditError
from wattherd.domain.fleet import FleetChange
from wattherd.domain.grid import Charger
from wattherd.domain.settings import Settings
from wattherd.domain.tokens import Grant, Scope, digest
from wattherd.runtime.config import load_settings
from wattherd.storage.redis.keys import FORMAT_KEY, fleet_key
from wattherd.storage.redis.projection import Projection
from wattherd.storage.redis.snapshot import RedisSnapshot
from wattherd.storage.sql.database import Database
from wattherd.storage.sql.tables import metadata
from wattherd.storage.store import LiveStore

RELEASED = ROOT / "tests" / "stored" / "format-1.zip"
ADA = Account(
    id="ada'; --",
    name="Ada Åsen",
    email="ada@example.org",
    since=date(2024, 1, 1),
    tags=["t2", {"id": "t1", "until": "2040-03-01T15:00+01:00"}],
    bays=[{"id": "box", "connector": 2}],
)


@pytest.fixture(params=["sqlite", "postgresql"])
def new_database(request, tmp_path, monkeypatch):
    """Points commands and stores at an empty database."""

    def make(kind=request.param):
        url = f"sqlite:///{tmp_path}/{os.urandom(4).hex()}.db"
        if kind == "postgresql":
            url = request.getfixturevalue("postgres").new_database()
        monkeypatch.setenv("WATTHERD_DATABASE_URL", url)

    make()
    return make


@pytest.fixture
def open_store(new_database, redis, redis_url, request, monkeypatch):
    monkeypatch.setenv("WATTHERD_REDIS_URL", redis_url)
    monkeypatch.setenv("WATTHERD_MQTT_URL", "mqtt://127.0.0.1:1")
    Path("wattherd.toml").write_text('[[nodes]]\nid = "deck"\nlimit_a = 16\n')

    def make():
        store = LiveStore.at(redis_url, load_settings(Path("wattherd.toml")))
        request.addfinalizer(store.close)
        return store

    return make


def office(store):
    return Actor(store, 1.8e9, "office", "operator")


def fill(store):
    save_account(office(store), ADA)
    changes = ChargerChanges(office(store))
    changes.admit(Charger(id="box", node="deck", connectors=2), Login())
    changes.make(dry_run=False)
    token, _ = store.records.tokens.create(Scope(name="a", role="driver", driver=ADA.id), 5.5)
    return token, changes.passwords["box"]


def assert_filled(store, token, password, *later):
    assert store.records.accounts.roster().accounts == {ADA.id: ADA}
    assert store.records.tokens.find(digest(token)).created_at == 5.5
    actions = [entry.action for entry in store.records.audit.newest(0, 9)[0]]
    assert actions == [*later, "admit charger", "save driver"]
    assert_can_charge(store, password)


def assert_can_charge(store, password):
    assert store.credentials.get("box").accepts(password.encode())
    assert store.fleet.load().charger("box").connectors == 2
    assert store.tags.authorize("T1", 0) == "Accepted"
    assert store.drivers.roster().bay_owner("box", 1.8e9, 2) == ADA.id


def test_the_migrations_give_the_tables_that_the_code_uses(open_store):
    with open_store().records.database.reading() as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []


def test_redis_gets_what_charging_needs_and_no_name_or_token(open_store, redis):
    token, password = fill(open_store())
    assert_filled(open_store(), token, password)
    in_redis = json.dumps(list(RedisSnapshot(redis).read_rows()))
    assert [text for text in ("sen", "example.org", digest(token)) if text in in_redis] == []


def test_a_redis_that_lost_everything_is_filled_again(open_store, redis):
    secrets = fill(store := open_store())
    redis.flushall()
    store.records.open()
    assert_filled(open_store(), *secrets)


def test_a_change_is_whole_with_its_audit_entry_or_absent(open_store, monkeypatch):
    store = open_store()
    monkeypatch.setattr(store.records.audit, "put", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        save_account(office(store), ADA)
    assert (store.records.is_empty(), store.tags.all()) == (True, [])


def test_a_change_that_was_not_projected_is_before_the_next_is_checked(open_store, monkeypatch):
    def add(id):
        charger = Charger(id=id, node="deck", fallback_kw=8)
        change_fleet(store, FleetChange(chargers=[charger]), 0)

    store = open_store()
    with monkeypatch.context() as patch:
        patch.setattr(store.records, "_project_change", lambda: None)
        add("a")
    assert not store.fleet.load().chargers
    with pytest.raises(InputError, match="node 'deck'"):
        add("b")
    assert list(store.fleet.load().chargers) == ["a"]


def test_changes_made_at_once_are_checked_against_each_other(open_store):
    """From the very first use, when there are no tables yet."""

    def add(store, id):
        try:
            charger = Charger(id=id, node="deck", fallback_kw=8)
            return bool(change_fleet(store, FleetChange(chargers=[charger]), 0))
        except InputError:
            return False

    with ThreadPoolExecutor(6) as threads:
        added = list(threads.map(add, [open_store() for _ in range(6)], "abcdef"))
    assert sum(added) == len(open_store().fleet.load().chargers) == 1


def test_a_command_that_was_overtaken_changes_nothing(open_store):
    fill(store := open_store())
    changes = ChargerChanges(office(store))
    changes.admit(Charger(id="box", node="deck"), None)
    change_fleet(open_store(), FleetChange(retired_chargers=["box"]), 0)
    with pytest.raises(StaleEditError, match="'box' was removed meanwhile"):
        changes.make(dry_run=False)


def test_the_audit_trail_is_paged_from_the_newest_and_drops_nothing(open_store):
    audit = open_store().records.audit
    audit.put([AuditEntry(at=n, by="x", role="driver", action="a", body=[n]) for n in range(5)])
    pages = [audit.newest(offset, 2) for offset in (0, 4, 9)]
    assert [([e.body for e in page], total) for page, total in pages] == [
        ([[4], [3]], 5),
        ([[0]], 5),
        ([], 5),
    ]


def test_another_database_is_refused_before_it_can_empty_the_projection(open_store, new_database):
    _, password = fill(open_store())
    new_database()
    with pytest.raises(SetupError, match=r"records are in .* is another database") as refused:
        open_store().records.open()
    assert "secret-word" not in str(refused.value)
    assert_can_charge(open_store(), password)


def test_a_newer_schema_is_refused_by_name(open_store):
    with open_store().records.database.writing() as connection:
        connection.execute(text("UPDATE alembic_version SET version_num = '7'"))
    with pytest.raises(InputError, match="schema 7; this Wattherd reads up to 1"):
        open_store().records.open()


@pytest.mark.parametrize("into", ["sqlite", "postgresql"])
def test_a_backup_restores_into_either_kind(into, open_store, new_database, redis, cli, cli_json):
    secrets = fill(open_store())
    cli_json("backup", "b.zip")
    assert "is not empty" in cli("restore", "b.zip", "--records-only").stderr
    new_database(into)
    cli_json("restore", "b.zip", "--records-only")
    assert_filled(open_store(), *secrets, "restore records")
    redis.flushall()
    new_database(into)
    cli_json("restore", "b.zip")
    assert_filled(open_store(), *secrets, "restore backup")


def test_a_lost_database_is_rebuilt_from_the_projection(open_store, new_database, cli_json):
    _, password = fill(open_store())
    new_database()
    cli_json("restore", "--records-only")
    assert_can_charge(store := open_store(), password)
    assert store.records.accounts.roster().require(ADA.id).tags == ADA.tags


def test_check_names_a_database_that_cannot_be_used(open_store, postgres, cli_json, monkeypatch):
    assert cli_json("check")["notes"] == []
    monkeypatch.setenv("WATTHERD_DATABASE_URL", postgres.new_database() + "-misspelt")
    [note] = cli_json("check")["notes"]
    assert "-misspelt cannot be used" in note


def test_charging_needs_no_database_and_the_records_come_back_with_it(postgres, redis):
    url = postgres.new_database()
    settings = Settings(servers={"database_url": url}, nodes=[{"id": "deck"}])
    token, password = fill(store := LiveStore(redis, settings))
    postgres.stop()
    try:
        assert_can_charge(LiveStore(redis, settings), password)
        with pytest.raises(DatabaseAwayError, match="cannot be used") as away:
            store.records.tokens.all()
        assert "secret-word" not in str(away.value)
    finally:
        postgres.start()
    assert_filled(store, token, password)
    store.records.database.close()


@pytest.fixture
def released_site(open_store, redis):
    put_released_site(redis)


def put_released_site(redis):
    """As the release left it, with the kinds of record that its backup lacks."""
    with zipfile.ZipFile(RELEASED) as backup:
        backup.extract("wattherd.toml")
        backup.extractall("state", [n for n in backup.namelist() if n.startswith("archive/")])
        RedisSnapshot(redis).write_rows(map(json.loads, backup.read("store.jsonl").splitlines()))
    redis.set(FORMAT_KEY, 1)
    grant = Grant(name="night shift", role="operator", created_at=7)
    redis.hset(fleet_key("console", "tokens"), digest("wh_kept"), grant.model_dump_json())
    redis.set(fleet_key("console", "first-token-made"), 1)
    for at in (1, 2):
        entry = AuditEntry(at=at, by="night shift", role="operator", action="stop", body={"ø": at})
        redis.lpush(fleet_key("console", "changes"), entry.model_dump_json())
    return grant


def assert_migrated(store, redis, grant):
    expected = released_answers("format-1")
    for question, answer in answers(Path("wattherd.toml")).items():
        assert includes(answer, expected[question]), answer
    assert store.records.tokens.all() == [grant]
    assert store.records.tokens.first(Path("state"), 0) is None
    assert [entry.body for entry in store.records.audit.newest(0, 9)[0]] == [{"ø": 2}, {"ø": 1}]
    assert store.records.tags.followed() == {"TAG1": True}
    assert store.records.bills.issued() == (1, 1)
    assert (redis.keys("*console*"), list(Path("state").rglob("bills/*"))) == ([], [])
    assert redis.get(FORMAT_KEY) == b"2"


class Crash(BaseException):
    """Nothing catches it, and nothing is written after it."""


@contextmanager
def crashing_at(write):
    """Before that write to the database, to Redis or to the archive."""
    writes = count(1)

    def counted(function):
        def call(*given):
            if next(writes) >= write:
                raise Crash
            return function(*given)

        return call

    writing = Database.writing

    @contextmanager
    def until_commit(database):
        outermost = not database.is_in_transaction
        with writing(database) as connection:
            yield connection
            if outermost:
                counted(int)()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Database, "writing", until_commit)
        for owner, name in ((Pipeline, "execute"), (Redis, "delete"), (Path, "unlink")):
            patch.setattr(owner, name, counted(getattr(owner, name)))
        yield


def test_a_released_site_migrates_whole_wherever_it_is_cut_short(open_store, new_database, redis):
    for write in count(1):
        redis.flushall()
        new_database()
        grant, finished = put_released_site(redis), False
        with suppress(Crash), crashing_at(write):
            finished = bool(open_store().records)
        assert_migrated(open_store(), redis, grant)
        if finished:
            break
    assert write > 10


def test_a_released_month_is_written_again_with_nothing_running(
    released_site, cli_json, monkeypatch
):
    monkeypatch.delenv("WATTHERD_REDIS_URL")
    expected = released_answers("format-1")["bill --month 2026-01"]
    assert includes(cli_json("bill", "--month", "2026-01"), expected)
    assert list(Path("state").rglob("bills/*.json"))


def test_a_database_in_use_takes_in_no_released_site(released_site, open_store, redis):
    records = open_store().unopened_records()
    records.audit.put([AuditEntry(at=0, by="x", role="operator", action="a")])
    with pytest.raises(SetupError, match="yet to be moved"):
        records.open()
    records.database.close()
    assert (Projection(redis).source(), redis.get(FORMAT_KEY)) == ({}, b"1")


def test_an_erasure_that_the_release_began_is_finished(released_site, open_store, redis):
    redis.hset(fleet_key("drivers", "erasing"), "flat-1", "erased-1234")
    finish_erasures(store := open_store(), 1.78e9)
    assert list(store.records.accounts.roster().accounts) == ["erased-1234"]
    [month] = store.records.bills.every()
    assert [bill.account for bill in month.bills] == ["erased-1234"]
