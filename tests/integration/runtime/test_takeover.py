"""A replica is paused between deciding and storing. Another takes over, and it is refused."""

import os
import signal
import time
from contextlib import contextmanager

from tests.support import ROOT
from tests.support.servers import Peer, wait_for
from wattherd.domain.positions import Bid
from wattherd.domain.settings import Settings
from wattherd.domain.time import from_iso, to_iso
from wattherd.local.launcher import launch
from wattherd.messaging import topics
from wattherd.runtime.clock import make_clock
from wattherd.runtime.config import write_settings
from wattherd.storage.redis.connection import connect
from wattherd.storage.redis.market import RedisMarketStore

BID_IS_DUE = from_iso("2026-01-15T11:31:00Z")
HEARD = (("portfolios", "bid"), ("areas", "plan"), ("chargers", "command"))


@contextmanager
def paused(folder, kind):
    """Whoever writes next stays paused through the block, and must then be refused."""

    def read(name):
        return wait_for(lambda: (folder / name).exists() and (folder / name).read_text())

    pid = int(read(f"paused-{kind}"))
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)
    assert read(f"stored-{kind}") == "False"


def test_paused_holders_are_replaced_and_their_bids_plans_and_commands_refused(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    settings = Settings(
        clock={"kind": "fast", "start": BID_IS_DUE, "speed": 1, "wall_start": time.time()},
        portfolios=[{"timezone": "UTC"}],
        nodes=[{"id": "site", "limit_kw": 30}],
        chargers=[{"id": "box", "node": "site"}],
    )
    clock = make_clock(settings.clock)
    write_settings(settings, tmp_path / "wattherd.toml")
    with (
        launch(tmp_path / "wattherd.toml", throwaway=True) as stack,
        connect(stack.redis_url) as redis,
        Peer(stack.mqtt_url, *(topics.every(*each) for each in HEARD)) as peer,
    ):
        stack.modules = dict.fromkeys(("optimizer", "dispatcher"), "tests.support.pausing")
        (tmp_path / "pause-market").touch()
        stack.start(["optimizer", "optimizer#2", "dispatcher", "dispatcher#2", "ingest"])
        with paused(tmp_path, "market"):
            bid = peer.expect("bid")
        peer.expect("command")

        for kind in ("plan", "outlets"):
            (tmp_path / f"pause-{kind}").touch()
        event = {"id": "e", "type": "started", "session": "s", "at": to_iso(clock.now())}
        peer.send(topics.topic("chargers", "box", "event"), event)
        with paused(tmp_path, "plan"), paused(tmp_path, "outlets"):
            planned_at = peer.expect("plan")["at"]
            epoch = peer.expect("command", lambda command: command["session"])["epoch"]
            peer.heard = [(topic, said) for topic, said in peer.heard if topic.endswith("bid")]

        # Once they have ended, the broker has all that they ever sent.
        stack.stop_services()
        peer.send(topics.topic("areas", "end", "plan"), {})
        peer.expect("end/plan")
        stored = RedisMarketStore(redis).bid("default", Bid.model_validate(bid).day)

    def later(kind):
        return [said for topic, said in peer.heard if topic.endswith(kind)]

    assert (stored, stored.revision) == (Bid.model_validate(bid), 1)
    assert [each for each in later("bid") if each != bid] == []
    assert [each for each in later("plan") if from_iso(each["at"]) < from_iso(planned_at)] == []
    assert [each for each in later("command") if each["epoch"] < epoch] == []
