"""`wattherd init` and `wattherd up` on the local launcher."""

import json
import os
import re
import subprocess
import time
import urllib.error
import urllib.request

import psutil
import pytest

from tests.support import DOCS
from tests.support.servers import Peer, logged_in, metric, wait_for
from wattherd.domain.time import to_iso
from wattherd.local.programs import find_program
from wattherd.storage.redis.connection import connect
from wattherd.storage.redis.sessions import RedisSessionStore

SERVICES = {"ingest", "forecaster", "optimizer", "dispatcher", "ledger", "gateway"}


def health(metrics_url):
    try:
        with urllib.request.urlopen(metrics_url.replace("/metrics", "/health")) as reply:
            return json.load(reply)
    except urllib.error.HTTPError as error:
        assert error.code == 503
        return json.load(error)


def part(system, name):
    children = psutil.Process(system["process"].pid).children()
    return next(child for child in children if name in " ".join(child.cmdline()[:6]))


@pytest.fixture(scope="module")
def sandbox(up, tmp_path_factory):
    with up("--sandbox", log=tmp_path_factory.mktemp("sandbox") / "log") as system:
        yield system


def test_a_charger_played_by_the_mosquitto_tools_from_the_docs_gets_commands(sandbox):
    script = re.search(
        r"## Try it.*?```sh\n(.*?)```", (DOCS / "reference/mqtt.md").read_text(), re.S
    )[1]
    tools = find_program("mosquitto_pub", "mosquitto").parent
    port = sandbox["mqtt_url"].rpartition(":")[2]
    environment = os.environ | {"PORT": port, "PATH": f"{tools}:{os.environ['PATH']}"}
    done = subprocess.run(
        ["sh", "-ec", script], env=environment, capture_output=True, text=True, timeout=60
    )
    assert done.returncode == 0, done.stderr
    lines = [line.split(" ", 1) for line in done.stdout.splitlines()]
    heard = {topic.rpartition("/")[2]: json.loads(payload) for topic, payload in lines}
    assert heard["receipt"] == {"id": "e1"}
    assert heard["command"]["session"] == "s1"
    with connect(sandbox["redis_url"]) as redis:
        assert RedisSessionStore(redis).open_ids("default") == ["box-1:s1"]


def test_every_service_is_healthy_has_metrics_and_logs_json(sandbox):
    assert sandbox["metrics_urls"].keys() >= SERVICES
    for url in sandbox["metrics_urls"].values():
        assert health(url) == {"broker": True, "store": True, "steps": True}
        wait_for(lambda url=url: metric(url, "wattherd_step_duration_seconds_count"))
    logged = [line for line in sandbox["log"].read_text().splitlines() if "Installing" not in line]
    assert {json.loads(line)["service"] for line in logged} >= SERVICES


def test_refused_messages_are_listed_with_their_reason(sandbox, cli_json):
    with Peer(sandbox["mqtt_url"]) as peer:
        peer.send("wattherd/v1/chargers/box-2/telemetry", b"{")
    [letter] = wait_for(lambda: cli_json("dead-letters", "--config", sandbox["config"])["items"])
    assert (letter["payload"], letter["reason"][:9]) == ("{", "malformed")


def test_state_survives_kills_and_a_restart_and_nothing_is_left_running(up, tmp_path, cli_json):
    config = cli_json("init", tmp_path)["config"]
    account = cli_json("secrets", "add", "charger", "bay-1", "--config", config)

    def say(system, number, type):
        event = {"id": f"{type}{number}", "type": type, "session": f"s{number}", "meter_kwh": 5}
        with Peer(logged_in(system["mqtt_url"], account), "wattherd/v1/chargers/bay-1/#") as peer:
            peer.send("wattherd/v1/chargers/bay-1/event", event | {"at": to_iso(time.time())})
            peer.expect("receipt")
            wanted = f"s{number}" if type == "started" else None
            return peer.expect("command", lambda command: command["session"] == wanted)

    with up("--config", config, log=tmp_path / "log") as system:
        addresses = {name: system[name] for name in ("mqtt_url", "ocpp_url", "api_url")}
        assert "ocpp.host" in system["warnings"][0]
        first = say(system, 1, "started")
        part(system, "redis-server").kill()
        part(system, "mosquitto").kill()
        connected = '"ingest", "message": "connected to the broker"'
        wait_for(lambda: system["log"].read_text().count(connected) == 2)
        for url in system["metrics_urls"].values():
            wait_for(lambda url=url: all(health(url).values()))
        say(system, 1, "ended")
        part(system, "dispatcher").kill()
        second = say(system, 2, "started")
        assert second["epoch"] > first["epoch"]
        children = psutil.Process(system["process"].pid).children(recursive=True)
    assert system["process"].returncode == 0
    assert not [child for child in children if child.is_running()]

    with up("--config", config, log=tmp_path / "log") as system:
        assert addresses.items() <= system.items()
        with connect(system["redis_url"]) as redis:
            assert RedisSessionStore(redis).open_ids("depot") == ["bay-1:s2"]
        assert say(system, 2, "ended")["seq"] > second["seq"]
        children = psutil.Process(system["process"].pid).children(recursive=True)
        system["process"].kill()
        wait_for(lambda: all(_is_gone(child) for child in children))


def _is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
