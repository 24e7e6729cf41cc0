from datetime import date
from pathlib import Path

import polars as pl
import pytest

from tests.integration.billing.test_bills import NIGHT
from tests.support.billing_site import APRIL, MARCH, at, items
from tests.support.loop import Loop
from wattherd.app.drivers import assign_sessions
from wattherd.app.erasure import erase_driver
from wattherd.domain.audit import AuditEntry
from wattherd.domain.drivers import Account
from wattherd.domain.errors import InputError, SetupError
from wattherd.domain.tags import Tag
from wattherd.domain.tokens import Scope
from wattherd.domain.transactions import Transaction
from wattherd.messaging.message import DeadLetter
from wattherd.storage.redis.dead_letters import RedisDeadLetterStore
from wattherd.storage.redis.forecasts import RedisForecastStore
from wattherd.storage.redis.history import RedisHistoryStore
from wattherd.storage.redis.tags import RedisTagStore
from wattherd.storage.redis.transactions import RedisTransactionStore


def test_a_bay_changes_hands_and_a_tag_outranks_it(make_garage, cli, cli_json):
    garage = make_garage()
    taking = ("drivers", "add", "cy", "--bay", "b1", "--since", "2024-03-16", *garage.config)
    assert "both 'ada' and 'cy' on 2024-03-16" in cli(*taking).stderr
    cli_json("drivers", "end", "ada", "--bay", "b1", "--on", "2024-03-15", *garage.config)
    cli_json(*taking)
    cli_json("drivers", "add", "bo", "--bay", "b3#2", *garage.config)
    garage.charge("b1", "last-night", 15, *NIGHT)
    garage.charge("b1", "first-night", 16, *NIGHT, tag="unknown")
    garage.charge("b1", "visit", 17, *NIGHT, tag="04bb22")
    garage.charge("b3", "left", 17, *NIGHT)
    garage.charge("b3", "right", 17, *NIGHT, connector=2)
    assert garage.close(MARCH).owners == {
        "b1:last-night": "ada",
        "b1:first-night": "cy",
        "b1:visit": "bo",
        "b3:right": "bo",
    }


def imported(text):
    Path("d.csv").write_text(text)
    return "drivers", "import", "d.csv"


@pytest.mark.parametrize(
    "commands",
    [
        lambda: [("chargers", "add", "b4", "--owner", "cy")],
        lambda: [("drivers", "end", "di", "--bay", "b4"), ("drivers", "add", "cy", "--bay", "b4")],
        lambda: [("drivers", "end", "di"), ("drivers", "add", "cy", "--bay", "b4")],
        lambda: [
            ("drivers", "end", "di", "--on", "2024-03-15T15:00"),
            ("drivers", "add", "cy", "--bay", "b4", "--since", "now"),
        ],
        lambda: [imported("id,bay\ndi,\ncy,b4\n")] * 2,
        lambda: [imported("id,bay,since\ndi,,\ncy,b4,15.03.2024 15:00\n")] * 2,
    ],
)
def test_a_hand_over_leaves_the_morning_with_the_old_tenant(make_garage, cli_json, commands):
    garage = make_garage()
    cli_json("chargers", "add", "b4", *garage.config)
    garage.save(Account(id="di", bays=["b4"]), Account(id="cy"))
    garage.charge("b4", "morning", 15, (8, 0), (9, 4))
    garage.now = at(15, 15)
    for command in commands():
        cli_json(*command, *garage.config)
        garage.now += 1
    garage.charge("b4", "evening", 15, (18, 0), (19, 4))
    assert garage.close(MARCH).owners == {"b4:morning": "di", "b4:evening": "cy"}


def test_a_tag_that_changes_hands_stays_in_force_and_is_erased_only_for_its_time(
    make_garage, cli_json
):
    garage = make_garage()
    garage.charge("b3", "morning", 15, (8, 0), (9, 4), tag="04AA11")
    garage.now = at(15, 15)
    statuses = []
    for command in (("end", "ada"), ("add", "bo")):
        cli_json("drivers", *command, "--tag", "04aa11", *garage.config)
        statuses.append(RedisTagStore(garage.redis).authorize("04AA11", garage.now))
    assert statuses == ["Invalid", "Accepted"]
    garage.charge("b3", "evening", 15, (18, 0), (19, 4), tag="04AA11")
    garage.settle(16)
    blank = erase_driver(garage.actor, "ada")
    lines = garage.store.ledger.statement("default", date(2024, 3, 15)).sessions
    assert {line.user for line in lines} == {blank, "04AA11"}
    assert garage.close(MARCH).owners == {"b3:morning": blank, "b3:evening": "bo"}


def test_ending_an_account_again_does_not_prolong_it(make_garage, cli_json):
    garage = make_garage()
    garage.now = at(20)
    cli_json("drivers", "end", "ada", "--on", "2024-03-10", *garage.config)
    assert cli_json("drivers", "end", "ada", *garage.config)["until"] == "2024-03-10"


def test_a_replaced_charger_keeps_its_past_and_hands_on_its_owner(make_garage, cli_json):
    garage = make_garage()
    cli_json("chargers", "add", "old", *garage.config)
    garage.save(Account(id="cy", bays=["old"]))
    garage.now = at(15, 15)
    cli_json("chargers", "replace", "old", "new", *garage.config)
    roster = garage.store.drivers.roster()
    owners = [roster.bay_owner(bay, at(15, hour)) for bay in ("old", "new") for hour in (9, 15)]
    assert owners == ["cy", None, None, "cy"]


def test_the_gateways_list_follows_the_accounts_dates(make_garage):
    garage = make_garage()
    tags = RedisTagStore(garage.redis)
    lease = Account(id="cy", tags=["c1"], since=date(2024, 3, 10), until=date(2024, 3, 11))
    garage.save(lease)
    garage.store.records.tags.put([Tag(id="04BB22", blocked=True)])
    statuses = []
    for day in (9, 10, 11, 12):
        garage.now = at(day)
        Loop(garage.redis, garage.settings, garage.now, "console").step()
        statuses.append(tags.authorize("C1", garage.now))
    assert statuses == ["Invalid", "Accepted", "Accepted", "Invalid"]
    assert [tags.authorize(id, 0) for id in ("04aa11", "04bb22")] == ["Accepted", "Blocked"]


def test_a_name_may_hold_a_joiner_but_no_escape():
    assert Account(id="a", name="\u0639\u0644\u06cc\u200c\u0631\u0636\u0627").name[3] == "\u200c"
    with pytest.raises(ValueError, match="control character"):
        Account(id="a", name="\x1b[2J")


def test_imports_a_spreadsheets_file_idempotently(make_garage, cli_json):
    garage = make_garage()
    Path("d.csv").write_bytes(
        "Account;Name;Address;Tags;Bay;From;To;Floor\r\n"
        "007;Søren Ås;Gate 1, Oslo;0012, ab;b3;01.03.2024;15.03.2024;2\r\n;;;\r\n"
        "007;;;0012;;2024-03-16;\r\n".encode("cp1252")
    )
    importing = ("drivers", "import", "d.csv", *garage.config)
    assert cli_json(*importing, "--dry-run")["added"] == 1
    assert [cli_json(*importing)["unchanged"] for _ in range(2)] == [0, 1]
    roster = garage.store.records.accounts.roster()
    account = roster.require("007")
    assert (account.name, account.address, account.until) == ("Søren Ås", "Gate 1, Oslo", None)
    assert [roster.tag_owner(tag, at(20)) for tag in ("0012", "AB")] == ["007", None]
    assert [roster.bay_owner("b3", at(day)) for day in (15, 16)] == ["007", None]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name\nCy\n", "line 1: the first row must name the columns"),
        ("id,since\ncy,\ndi,3/4/2024\n", "line 3: '3/4/2024' is not a date"),
        ("id,since,until\ncy,2024-03-02,2024-03-01\n", "line 2: it ends on 2024-03-01"),
        ("id,name\ncy,Cy\n,Di\n", "line 3: the id is empty"),
        ("id,name\ncy,Cy\ncy,Di\n", "line 3: account 'cy' has another name"),
        ("id,name\ncy,Berg, Cy\n", "line 2: the row has more cells"),
        ("id,tag\ncy,04aa11\n", "the tag '04AA11' would belong to both"),
        ("id\nerased-1\n", "kept for erased accounts"),
    ],
)
def test_a_bad_file_changes_nothing(make_garage, cli, text, message):
    garage = make_garage()
    Path("d.csv").write_text(text)
    result = cli("drivers", "import", "d.csv", *garage.config)
    assert (result.exit_code, len(garage.store.records.accounts.roster().accounts)) == (2, 2)
    assert "d.csv" in result.stderr
    assert message in result.stderr


def everything_kept(garage):
    """All of Redis and of the state folder, as lower-case text."""
    redis = garage.redis
    readers = {
        b"string": redis.get,
        b"hash": redis.hgetall,
        b"zset": lambda key: redis.zrange(key, 0, -1),
        b"list": lambda key: redis.lrange(key, 0, -1),
        b"stream": redis.xrange,
    }
    kept = [(key, readers[redis.type(key)](key)) for key in redis.scan_iter()]
    state = garage.folder / "state"
    kept += [pl.read_parquet(path).to_dicts() for path in state.rglob("*.parquet")]
    kept += [path.read_text(encoding="utf-8") for path in state.rglob("*.json")]
    kept += [(state / "records.sqlite").read_bytes()]
    return repr(kept).lower()


def test_erasure_leaves_no_trace_and_the_accounts_whole(make_garage, cli, cli_json):
    garage = make_garage()
    redis = garage.redis
    quill = Account(id="quill", name="Quill Zander", email="qz@example.org", tags=["QT77"])
    garage.save(Account(**dict(quill) | {"bays": ["b3"]}))
    garage.charge("b2", "archived", 4, *NIGHT, tag="qt77")
    garage.charge("b3", "by-bay", 5, *NIGHT)
    assign_sessions(garage.actor, "bo", [garage.charge("b2", "lent", 6, *NIGHT, tag="QT77")])
    garage.charge("b1", "adas", 6, *NIGHT, tag="04AA11")
    march = garage.close(MARCH)
    garage.charge("b3", "unbilled", 33, *NIGHT, tag="QT77")
    garage.settle(35)
    Loop(redis, garage.settings, garage.now, "forecaster").step()
    ended = {"started_at": at(33), "ended_at": at(34), "user": "QT77", "connector": 1}
    RedisTransactionStore(redis).put("b3", [Transaction(id="1", session="unbilled", **ended)], [])
    RedisDeadLetterStore(redis).put([DeadLetter(0, "topic", "bad", b'{"user": "qt77"}')])
    garage.store.records.tokens.create(Scope(name="Zander", role="driver", driver="quill"), 0)
    made = {"path": "/api/v1/drivers/quill", "body": {"name": "Quill Zander"}}
    entry = AuditEntry(at=0, by="office", role="operator", action="put", **made)
    garage.store.records.audit.put([entry])
    traces = ("quill", "zander", "qz@", "qt77")
    assert all(trace in everything_kept(garage) for trace in traces)
    assert "QT77" in RedisForecastStore(redis).habits("default").driver

    unconfirmed = cli("drivers", "erase", "quill", *garage.config)
    assert (unconfirmed.exit_code, "16.00 kWh is not billed" in unconfirmed.stderr) == (2, True)
    blank = cli_json("drivers", "erase", "quill", "--yes", *garage.config)["account"]
    garage.settle(35, 2)
    kept = everything_kept(garage)
    assert [trace for trace in (*traces, "04aa11") if trace in kept] == ["04aa11"]
    after = garage.billing.month(MARCH)
    assert [(b.number, b.items) for b in after.bills] == [(b.number, b.items) for b in march.bills]
    history = RedisHistoryStore(redis).get("default")
    assert (history.energy_kwh.sum(), set(history.user)) == (80, {"", "04AA11"})
    april = garage.close(APRIL)
    assert [(bill.account, items(april, blank)) for bill in april.bills] == [
        (blank, [("energy", "1.90")])
    ]


def test_an_erasure_that_was_cut_short_finishes_by_itself(make_garage, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    garage = make_garage()
    garage.charge("b3", "old", 4, *NIGHT, tag="04AA11")
    garage.charge("b3", "new", 31, *NIGHT, tag="04AA11")
    garage.close(MARCH)
    with monkeypatch.context() as patch, pytest.raises(SetupError, match="No space"):
        patch.setattr("os.fsync", full)
        erase_driver(garage.actor, "ada")
    [blank] = garage.store.records.accounts.erasures()
    kept = everything_kept(garage)
    assert ("example.org" in kept, "04aa11" in kept) == (False, True)
    assert garage.store.tags.get("04AA11") is None
    with pytest.raises(InputError, match="an erasure is still being finished"):
        garage.close(APRIL)
    Loop(garage.redis, garage.settings, garage.now, "console").step()
    assert "04aa11" not in everything_kept(garage)
    april = garage.close(APRIL)
    assert ([bill.account for bill in april.bills], april.corrections) == ([blank], 0)


def test_a_driver_whose_car_is_plugged_in_is_not_erased(make_garage):
    garage = make_garage()
    garage.charge("b1", "s", 4, *NIGHT, ends=False)
    garage.now = at(5, 8)
    with pytest.raises(InputError, match="plugged in"):
        erase_driver(garage.actor, "ada")
