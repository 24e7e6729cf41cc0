"""Writes a backup of four synthetic days, and what it must read as.

Run `python -m tests.stored.make_fixture NAME` once for each new stored format. Never run it again
for an old one: those files are what users have.
"""

import json
import os
import sys
import tempfile
from pathlib import Path

from click.testing import CliRunner

from tests.support.loop import Loop
from wattherd.cli.main import main
from wattherd.domain.time import DAY, HOUR, from_iso
from wattherd.local import servers
from wattherd.messaging import topics
from wattherd.messaging.message import Message
from wattherd.runtime.config import load_settings
from wattherd.storage.redis.connection import connect

START = from_iso("2026-01-29T23:00:00Z")
END = START + 3 * DAY + 22 * HOUR
SERVICES = ("simulator", "ingest", "forecaster", "optimizer", "dispatcher", "grid", "ledger")
CONFIG = """\
format = 1
timezone = "Europe/Berlin"
simulator = {}
clock = { kind = "stepped", start = 2026-02-02T21:00:00Z }
control = { renew_before_s = 910, start_wait_s = 3600, command_lifetime_s = 3600 }
ledger = { keep_days = 1 }
forecast = { scenarios = 2, samples = 100, days = 2 }
portfolios = [{ tariffs = [{ markup_per_mwh = 5, vat = 0.25 }] }]
nodes = [{ id = "site", limit_a = 50, base_load_a = 30, lends = true }]
meters = [{ id = "main", node = "site", margin_a = 4 }]
chargers = [{ id = "bay-1", node = "site" }, { id = "bay-2", node = "site" }]
"""
CAP = {"start": "2026-01-31T17:00:00Z", "end": "2026-01-31T18:00:00Z", "limit_kw": 20}
QUESTIONS = (
    ("settlement", "--from", "2026-01-30", "--to", "2026-02-01"),
    ("bill", "--month", "2026-01"),
    ("drivers", "list"),
    ("chargers", "list"),
    ("tags", "list"),
)


def wattherd(config, *args):
    result = CliRunner().invoke(main, [*map(str, args), "--config", str(config), "--json"])
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def answers(config):
    return {" ".join(question): wattherd(config, *question) for question in QUESTIONS}


def make(name, folder, redis_url):
    config = Path("wattherd.toml")
    config.write_text(CONFIG)
    os.environ |= {"WATTHERD_REDIS_URL": redis_url, "WATTHERD_MQTT_URL": "mqtt://127.0.0.1:1"}
    wattherd(config, "drivers", "add", "flat-1", "--bay", "bay-1", "--tag", "TAG1")
    wattherd(config, "chargers", "add", "guest", "--phases", 1, "--security-profile", 0)
    loop = Loop(connect(redis_url), load_settings(config), START, *SERVICES)
    event = json.dumps({"id": "cap", "node": "site", "periods": [CAP]}).encode()
    loop.publish(Message(topics.topic("areas", "site", "grid-event"), event))
    loop.run(END - START, 900)
    text = json.dumps(answers(config), indent=1)
    (folder / f"{name}.json").write_text(text + "\n")
    wattherd(config, "backup", folder / f"{name}.zip")


if __name__ == "__main__":
    here = Path(__file__).resolve().parent
    with (
        tempfile.TemporaryDirectory() as scratch,
        servers.redis(Path(scratch, "redis"), durable=False) as server,
    ):
        os.chdir(scratch)
        make(sys.argv[1], here, server.url)
