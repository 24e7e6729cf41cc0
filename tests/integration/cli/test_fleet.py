"""The commands that change a running fleet, on a real store."""

import json
import time

import pytest

from tests.support import example_garage
from tests.support.loop import Loop
from wattherd.domain.grid import Charger
from wattherd.domain.time import DAY
from wattherd.messaging import topics
from wattherd.messaging.message import Message
from wattherd.runtime.config import load_settings
from wattherd.storage.redis.credentials import RedisCredentialStore
from wattherd.storage.redis.drivers import RedisDriverStore
from wattherd.storage.redis.fleet import RedisFleetStore

TREE = """
nodes = [{id = "main", limit_a = 32}, {id = "deck", parent = "main", limit_a = 16}]
chargers = [{id = "fixed", node = "main"}]
"""


@pytest.fixture
def settings(redis, redis_url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    servers = f'[servers]\nredis_url = "{redis_url}"\nmqtt_url = "mqtt://127.0.0.1:1"\n'
    (tmp_path / "wattherd.toml").write_text(TREE + servers)
    return load_settings(tmp_path / "wattherd.toml")


@pytest.fixture
def chargers(redis, settings):
    return lambda: {
        id: area.chargers[id]
        for id, area in RedisFleetStore(redis, settings).load().area_of.items()
    }


@pytest.fixture
def table(tmp_path):
    def write(text):
        (tmp_path / "table.csv").write_text(text)
        return "table.csv"

    return write


def everything(redis):
    return {key: redis.dump(key) for key in redis.scan_iter()}


def refusal(result):
    assert result.exit_code == 2, result.output
    return result.stderr


def test_an_import_places_rates_wires_owns_and_admits(cli_json, chargers, table, redis, settings):
    cli_json("drivers", "add", "flat-1")
    file = table(
        "Wallboxes, May\n\nCharger;Site;Rating (A);Wiring;Owner;Quirks;Colour\n"
        "a;deck;1.600E+01;L2-L3-L1;flat-1;whole_amps = true, rate_unit=W;red\n"
        "b;main;32 A;l3;;;\nfixed\n"
    )
    done = cli_json("chargers", "import", file)
    assert (done["added"], done["changed"]) == (2, 1)
    assert chargers()["a"] == Charger(id="a", node="deck", wiring=("L2", "L3", "L1"))
    assert (chargers()["b"].phases, chargers()["b"].max_kw) == (1, 7.36)
    access = RedisCredentialStore(redis)
    assert all(access.get(id).accepts(done["passwords"][id].encode()) for id in chargers())
    assert (access.get("a").quirks.whole_amps, access.get("a").quirks.rate_unit) == (True, "W")
    assert RedisDriverStore(redis, settings).roster().bay_owner("a", time.time()) == "flat-1"

    again = cli_json("chargers", "import", file)
    assert (again["unchanged"], again["passwords"]) == (3, {})


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("b,attic,11,,,", "line 3: the node must be one of: main, deck"),
        ("a,main,11,,,", "line 3: 'a' is also on line 2"),
        ("Total,main,22,,,", "line 3: this looks like a row of totals"),
        ("b,main,,,,", "line 3: the new charger 'b' needs a rating"),
        ("b,main,16 A,,,", "line 3: max_kw: '16 A' is not a power in kW"),
        ("b,main,11.040,,,", "line 3: max_kw: '11.040' can be read two ways"),
        ("b,main,11,L1 L1,,", "line 3: charger 'b': wiring must name 2 distinct phases"),
        ("b,main,11,,nobody,", "line 3: there is no account 'nobody'"),
        ("b,deck,11,,,8", "the fallbacks under node 'deck' add up to"),
        ("fixed,deck,,,,", "charger 'fixed' is in the config file"),
    ],
)
def test_one_bad_row_refuses_the_file(cli, table, redis, settings, row, cause):
    cli("drivers", "add", "flat-1")
    before = everything(redis)
    file = table(f"id,node,max_kw,wiring,owner,fallback_kw\na,deck,11,,flat-1,5\n{row}\n")
    assert cause in refusal(cli("chargers", "import", file))
    assert everything(redis) == before


def test_a_dry_run_rechecks_the_safety_rule_and_writes_nothing(
    cli, cli_json, table, redis, settings
):
    cli_json("chargers", "add", "a", "--node", "main", "--fallback-kw", 8)
    cli_json("chargers", "add", "b", "--node", "deck", "--fallback-kw", 8)
    cli_json("sites", "add", "shed", "--parent", "main")
    before = everything(redis)
    for change in (
        ["chargers", "add", "c", "--node", "deck"],
        ["chargers", "import", table("id,node,kw\nc,deck,11\n")],
        ["chargers", "move", "b", "main"],
        ["chargers", "replace", "a", "c"],
        ["chargers", "remove", "a"],
        ["sites", "add", "yard", "--parent", "main", "--limit-a", 10],
        ["sites", "move", "shed", "deck"],
        ["sites", "remove", "shed"],
    ):
        [review] = cli_json(*change, "--dry-run")["areas"]
        assert review["nodes"][0]["fallback_kw"] <= review["nodes"][0]["room_kw"]
        assert "nothing was changed" in cli(*change, "--dry-run").stdout
    assert "node 'deck'" in refusal(cli("chargers", "move", "a", "deck", "--dry-run"))
    assert everything(redis) == before


def test_a_replacement_inherits_the_place_and_the_owner(cli_json, chargers, redis, settings):
    cli_json("drivers", "add", "first", "--bay", "old")
    cli_json("drivers", "add", "second")
    described = "--node", "deck", "--wiring", "L2", "--quirk", "whole_amps=true"
    cli_json("chargers", "add", "old", *described, "--owner", "second")
    before = chargers()["old"]
    password = cli_json("chargers", "replace", "old", "new")["password"]
    assert chargers().keys() == {"fixed", "new"}
    assert chargers()["new"] == before.model_copy(update={"id": "new"})
    access, roster = RedisCredentialStore(redis), RedisDriverStore(redis, settings).roster()
    assert access.get("old") is None
    assert access.get("new").accepts(password.encode())
    assert not access.get("new").quirks.whole_amps
    assert roster.bay_owner("new", time.time()) == "second"
    assert roster.bay_owner("old", time.time() - 2 * DAY) == "first"


def test_sites_are_imported_in_any_order_moved_and_removed(cli, cli_json, table, settings):
    file = table("site,parent,fuse,base_load_kw\nrow,yard,20 A,\nyard,,63,4.5\n")
    assert cli_json("sites", "import", file)["added"] == 2
    cli_json("chargers", "add", "a", "--node", "row")
    assert "loop" in refusal(cli("sites", "move", "yard", "row"))
    assert "first move or remove what is on 'row': a" in refusal(cli("sites", "remove", "row"))
    assert "config file" in refusal(cli("sites", "add", "deck", "--limit-a", 63))
    misspelt = table("id,parent,limt_a\nshed,main,16\n")
    assert "did you mean 'limit_a'" in refusal(cli("sites", "import", misspelt))
    cli_json("sites", "move", "row", "main")
    cli_json("sites", "remove", "yard")
    assert [
        (s["id"], s["parent"], s["limit_a"], s["kept_in"], s["chargers"])
        for s in cli_json("sites", "list")["sites"]
    ] == [
        ("main", None, 32, "config file", 1),
        ("deck", "main", 16, "config file", 0),
        ("row", "main", 20, "store", 1),
    ]


class Running:
    """Ingest and the dispatcher, with chargers that accept every command."""

    def __init__(self, redis, settings):
        self.loop = Loop(redis, settings, time.time() // 10 * 10, "ingest", "dispatcher")
        self.commands, self.sessions, self._heard = {}, {}, 0

    def say(self, charger, kind, **payload):
        topic = topics.topic("chargers", charger, kind)
        self.loop.publish(Message(topic, json.dumps(payload).encode()))

    def event(self, charger, type):
        self.sessions[charger] = "s" if type == "started" else None
        self.say(charger, "event", id=type, type=type, session="s", at=self.loop.clock.now())

    def run(self, seconds, step_s=30):
        for _ in range(seconds // step_s):
            self.loop.step(step_s)
            for charger in self.commands:
                session, now = self.sessions.get(charger), self.loop.clock.now()
                state = "charging" if session else "idle"
                self.say(charger, "status", at=now, state=state, session=session)
            while received := self.loop.published[self._heard :]:
                self._heard += len(received)
                for message in (each for each in received if each.topic.endswith("/command")):
                    charger, command = topics.parse(message.topic).id, json.loads(message.payload)
                    self.commands[charger] = command
                    self.say(
                        charger, "ack", epoch=command["epoch"], seq=command["seq"], accepted=True
                    )
                self.loop.step()

    def kw(self, charger):
        return max(period["limit_kw"] for period in self.commands[charger]["schedule"])


def test_a_charger_that_leaves_counts_until_its_commands_expire(cli, cli_json, redis, settings):
    cli_json("sites", "add", "yard", "--limit-a", 16)
    cli_json("chargers", "add", "mover", "--node", "deck")
    running = Running(redis, settings)
    running.run(60)
    running.event("mover", "started")
    running.run(90)
    assert running.kw("mover") == 11.04
    assert "a car is plugged in" in refusal(cli("chargers", "move", "mover", "yard"))

    cli_json("chargers", "move", "mover", "main")
    cli_json("chargers", "add", "stayer", "--node", "deck")
    running.run(60)
    running.event("stayer", "started")
    running.run(120)
    assert running.kw("stayer") == 0
    running.run(1800, step_s=60)
    assert running.kw("stayer") == 11.04

    running.event("mover", "ended")
    running.run(30)
    epoch = running.commands["mover"]["epoch"]
    cli_json("chargers", "move", "mover", "yard")
    running.run(30)
    assert running.commands["mover"]["epoch"] > epoch


def test_check_says_who_still_charges(cli, cli_json):
    checked = cli_json("check", "--config", example_garage.CONFIG)
    main = checked["areas"][0]["nodes"][0]
    assert (checked["store_read"], main["connectors"]) == (False, 60)
    assert main["room_kw"] == pytest.approx(25 * 0.69)
    assert 0.9 * main["room_kw"] < main["fallback_kw"] <= main["room_kw"]
    text = cli("check", "--config", example_garage.CONFIG).stdout
    assert f"{main['with_fallback']} of 60 still charge" in text
    assert "the cars under main share 17.2 kW" in text


def test_check_reads_the_store_and_refuses_fallbacks_that_do_not_fit(
    cli, cli_json, settings, tmp_path
):
    cli_json("chargers", "add", "a", "--node", "deck", "--phases", 1, "--fallback-kw", 3)
    checked = cli_json("check")
    assert checked["areas"][0]["fallback_kw"]["a:1"] == 3
    assert "deck: 1 connectors have no wiring" in checked["areas"][0]["warnings"][1]
    config = tmp_path / "wattherd.toml"
    config.write_text(config.read_text().replace("limit_a = 16", "limit_a = 10"))
    assert "node 'deck' add up to 13.0 A" in refusal(cli("check"))
