import csv
import json
from datetime import timedelta
from decimal import Decimal

import polars as pl
import pytest

from tests.support.market import DELIVERY, MIDNIGHT, at, configured
from wattherd.app.settle import SettlementReader
from wattherd.domain.errors import InputError
from wattherd.domain.series import Prices, Series
from wattherd.domain.settings import Settings
from wattherd.domain.time import DAY, HOUR, Slots, to_iso
from wattherd.messaging import topics
from wattherd.messaging.message import Message
from wattherd.messaging.payloads import Event, Telemetry
from wattherd.runtime.config import write_settings
from wattherd.settlement.statement import whole_sessions
from wattherd.storage import archive
from wattherd.storage.redis.dead_letters import RedisDeadLetterStore
from wattherd.storage.redis.history import RedisHistoryStore
from wattherd.storage.redis.intake import RedisIntakeStore
from wattherd.storage.redis.ledger import RedisLedgerStore
from wattherd.storage.redis.market import market_key, position_field
from wattherd.storage.redis.prices import RedisPriceStore
from wattherd.storage.store import LiveStore
from wattherd_ledger.service import Ledger

NEXT = DELIVERY + timedelta(days=1)


class World:
    """One charger, a price of 100, and a ledger that keeps two days in Redis."""

    def __init__(self, redis, make_context, folder, portfolio=None, **tables):
        self.redis, self._make_context = redis, make_context
        self.settings = configured(
            portfolio,
            chargers=[{"id": "c", "node": "default"}],
            ledger={"keep_days": 2, "archive": folder / "archive"},
            **tables,
        )
        self.store, self.archive = (
            RedisLedgerStore(redis),
            archive.ParquetArchive(folder / "archive"),
        )
        RedisPriceStore(redis).put("default", Prices.on(Slots(MIDNIGHT, DAY, 40), 100))
        self.restart()

    def restart(self):
        self.context = self._make_context(self.settings, account="ledger")
        self.ledger = Ledger(self.context)

    def charge(self, name, *readings, ends=True, user=""):
        """Readings are (hour, register); the first opens the session."""
        (hour, kwh), *rest = readings
        said = [Event(id=name, type="started", session=name, at=at(hour), meter_kwh=kwh, user=user)]
        said += [Telemetry(session=name, at=at(hour), meter_kwh=kwh) for hour, kwh in rest]
        if ends:
            said.append(Event(id=name + "!", type="ended", session=name, at=said[-1].at))
        RedisIntakeStore(self.redis).put("default", "c", said, said[-1].at)

    def step(self, hour, *received):
        return [json.loads(m.payload) for m in self.ledger.step(float(at(hour)), received)]

    def totals(self, day=DELIVERY):
        return next(totals for totals in self.store.totals("default") if totals.day == day)

    def metric(self, name, **labels):
        return self.context.registry.get_sample_value(name, {"portfolio": "default", **labels})

    def holds_readings(self):
        return sorted(key.decode().rpartition(":")[2] for key in self.redis.keys("*:readings:*"))


@pytest.fixture
def build(redis, make_context, tmp_path):
    return lambda *args, **tables: World(redis, make_context, tmp_path, *args, **tables)


def request(payload=b"", portfolio="default"):
    return Message(topics.topic("portfolios", portfolio, "settle"), payload)


def test_settles_a_session_across_midnight_against_the_position(build, redis):
    world = build()
    position = Series.on(Slots(at(23), HOUR, 1), 10)
    fields = position_field(world.settings.portfolios[0], DELIVERY, "derived", position)
    redis.hset(market_key("default"), mapping=fields)
    world.charge("s", (23, 100), (25, 120), user="ada")
    world.step(26)
    assert (world.totals().cost, world.totals().waiting_for) == (Decimal("1.00"), ())
    assert (world.totals(NEXT).penalty, world.totals(NEXT).waiting_for) == (
        Decimal("0.20"),
        ("day",),
    )
    [whole] = whole_sessions(
        [world.store.statement("default", day) for day in (DELIVERY, NEXT)]
    ).values()
    assert (whole.user, whole.energy_kwh, whole.cost) == ("ada", 20, Decimal("2.20"))
    assert world.metric("wattherd_ledger_day_cost", line="penalty") == 0.2
    learned = RedisHistoryStore(redis).get("default")
    assert (learned.energy_kwh.tolist(), learned.user.tolist()) == ([20], ["ada"])


def test_a_step_between_refreshes_touches_nothing_unless_asked(build, redis):
    world = build()
    world.step(1)
    world.charge("s", (1, 0), (1.25, 2), ends=False)
    before = redis.info("stats")["total_commands_processed"]
    assert world.step(1.25) == []
    assert redis.info("stats")["total_commands_processed"] == before + 1
    reader = SettlementReader(LiveStore(redis, world.settings), world.settings.portfolios[0])
    reader.refresh()
    assert reader.statement(DELIVERY, at(1.25)).totals.import_kwh == 2
    assert world.step(1.25, request())[0]["import_kwh"] == 2
    assert world.step(1.3, request(b"{"), request(b'{"day":"1999-01-01"}'), request(b"", "x")) == []
    assert len(RedisDeadLetterStore(redis).newest()) == 3


def test_late_data_restates_a_day_once_and_a_restart_restates_nothing(build):
    world = build()
    world.charge("s", (1, 0), (2, 5), ends=False)
    world.step(3)
    world.step(25)
    assert (world.totals().revision, world.totals().waiting_for) == (1, ("meter-readings",))
    for hour in (26, 27):
        world.charge("s", (1, 0), (2, 5), (3, 9))
        world.step(hour)
    world.restart()
    world.step(28)
    assert (world.totals().revision, world.totals().import_kwh, world.totals().waiting_for) == (
        2,
        9,
        (),
    )


def test_a_late_quote_is_billed(build):
    world = build()
    world.charge("s", (1, 0), (2, 10))
    world.step(3)
    world.store.put_quote("default", "c:s", 300)
    world.step(4)
    assert world.store.statement("default", DELIVERY).sessions[0].billed == 3


def test_a_restated_peak_changes_what_later_days_add_to_it(build):
    world = build({"tariffs": [{"peak_per_kw_month": 1}]})
    world.charge("a", (1, 0), (2, 4))
    world.charge("b", (25, 4), (26, 14))
    world.step(50)
    assert (world.totals().peak_charge, world.totals(NEXT).peak_charge) == (4, 6)
    world.charge("late", (5, 0), (6, 7))
    world.step(51)
    assert (world.totals().peak_charge, world.totals(NEXT).peak_charge) == (7, 3)


def test_imbalance_prices_from_a_file_restate_even_an_archived_day(build, tmp_path):
    path = tmp_path / "imbalance.csv"
    world = build({"imbalance": {"source": "published", "file": path}})
    world.charge("s", (1, 0), (2, 10))
    world.step(100)
    assert world.metric("wattherd_ledger_price_file_failures_total") == 1
    assert world.archive.read("default", DELIVERY)[0].totals.waiting_for == ("imbalance-prices",)
    rows = (f"{to_iso(at(hour))},{to_iso(at(hour + 1))},500,20\n" for hour in range(24))
    path.write_text("start,end,short,long\n" + "".join(rows))
    world.step(101)
    totals = world.archive.read("default", DELIVERY)[0].totals
    assert (totals.revision, totals.cost, totals.waiting_for) == (2, 5, ())


def test_readings_leave_redis_only_once_all_their_days_are_on_disk(build, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    world = build()
    world.charge("day", (1, 0), (1.5, 0.0), (2, 5))
    world.charge("night", (23, 5), (25, 15))
    world.charge("open", (3, 0), (4, 1), ends=False)
    world.step(26)
    settled = world.store.statement("default", DELIVERY)
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", full)
        world.step(73)
    assert world.metric("wattherd_ledger_archive_failures_total") == 1
    assert world.holds_readings() == ["day", "night", "open"]
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]

    world.step(74)
    assert world.holds_readings() == ["night", "open"]
    assert world.store.statement("default", DELIVERY) is None
    assert world.archive.read("default", DELIVERY)[0] == settled
    table = pl.read_parquet(tmp_path / "archive/default/2024-03-05/r1/sessions.parquet")
    assert table["cost"].sum() == settled.totals.cost
    assert table["import_register"][0].to_list() == [0, 0, 5]

    world.restart()
    world.step(97)
    assert world.holds_readings() == ["open"]
    assert world.archive.revision("default", DELIVERY) == 1


def test_a_session_heard_of_after_its_day_was_archived_makes_a_new_revision(build):
    world = build()
    world.charge("s", (1, 0), (2, 5))
    world.step(100)
    world.charge("s", (1, 0), (2, 5))
    world.charge("late", (5, 5), (6, 8))
    world.step(101)
    statement, _ = world.archive.read("default", DELIVERY)
    assert (statement.totals.revision, statement.totals.import_kwh) == (2, 8)
    assert (world.holds_readings(), world.metric("wattherd_ledger_restatements_total")) == ([], 1)


def test_a_month_leaves_no_more_sessions_and_statements_than_a_week(build, redis):
    world, sizes = build(), []
    for day in range(30):
        world.charge(f"s{day}", (24 * day + 1, 0), (24 * day + 2, 5))
        world.step(24 * day + 3)
        sizes.append((redis.dbsize(), len(world.store.days("default"))))
    assert sizes[-1] == sizes[7]
    assert sum(totals.import_kwh for totals in world.store.totals("default")) == 150


def test_a_newer_or_damaged_archive_is_refused_by_name_and_stops_no_other_day(
    build, tmp_path, monkeypatch
):
    world = build()
    world.charge("s", (1, 0), (2, 5))
    with monkeypatch.context() as patch:
        patch.setattr(archive, "FORMAT", 2)
        world.step(100)
    with pytest.raises(InputError, match="archive format 2"):
        world.archive.read("default", DELIVERY)
    (tmp_path / "archive/default/2024-03-05/r1/intervals.parquet").write_bytes(b"PAR1")
    with pytest.raises(InputError, match=r"intervals\.parquet: this is damaged"):
        world.archive.read("default", DELIVERY)
    world.charge("late", (5, 5), (6, 8))
    world.charge("today", (100, 8), (101, 9))
    assert world.step(101)[0]["import_kwh"] == 1
    assert world.holds_readings() == ["late", "today"]


def test_the_command_exports_archived_and_recent_days(build, redis_url, tmp_path, cli, cli_json):
    world = build(servers={"redis_url": redis_url})
    world.charge("a", (23, 0), (25, 10), user="=cmd()")
    world.charge("b", (73, 0), (74, 3.333))
    world.step(97)
    write_settings(world.settings, config := tmp_path / "w.toml")
    period = ("--config", config, "--from", DELIVERY, "--to", "2024-03-09")
    shown = cli_json("settlement", *period, "--out", tmp_path / "out")
    assert shown["cost"] == "1.60"
    for name in ("days", "intervals", "sessions"):
        rows = list(csv.DictReader((tmp_path / f"out/{name}.csv").read_text().splitlines()))
        assert sum(Decimal(row["cost"]) for row in rows) == Decimal("1.60")
    assert rows[0]["user"] == "'=cmd()"
    assert "1.60" in cli("settlement", *period).stdout.splitlines()[-1]
    assert cli("settlement", *period, "--portfolio", "x").exit_code == 2

    stopped = world.settings.model_copy(update={"servers": Settings().servers})
    write_settings(stopped, config)
    assert cli_json("settlement", *period)["cost"] == "1.20"
