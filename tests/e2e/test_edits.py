"""Edits of the config on a real system that is stopped and started."""

import json
import os
import subprocess
import sys
import time

from tests.support.servers import Peer, logged_in
from wattherd.domain.time import to_iso

CONFIG = """
[[nodes]]
id = "garage"
[[chargers]]
id = "bay-1"
node = "garage"
"""


def test_a_refused_edit_stops_check_up_and_services_until_it_is_put_right(
    up, tmp_path, cli, cli_json
):
    config = tmp_path / "wattherd.toml"
    config.write_text(CONFIG)
    assert cli_json("check", "--config", config)["store_read"] is False
    assert not (tmp_path / "state").exists()
    account = cli_json("secrets", "add", "charger", "bay-1", "--config", config)

    def say(system, type, kwh, seconds_ago):
        event = {"id": type, "type": type, "session": "s", "meter_kwh": kwh}
        with Peer(logged_in(system["mqtt_url"], account), "wattherd/v1/chargers/bay-1/#") as peer:
            at = to_iso(time.time() - seconds_ago)
            peer.send("wattherd/v1/chargers/bay-1/event", event | {"at": at})
            peer.expect("receipt")

    def refusal(*command, **environment):
        argv = [sys.executable, "-m", "wattherd", *command, "--config", config]
        done = subprocess.run(
            argv, capture_output=True, text=True, timeout=60, env=os.environ | environment
        )
        assert (done.returncode, done.stdout) == (1, ""), done.stderr
        return done.stderr

    with up("--config", config, log=tmp_path / "log") as system:
        say(system, "started", 0, 60)
        config.write_text(CONFIG.partition("[[chargers]]")[0])
        assert "a session is open at charger 'bay-1'" in refusal("check")
        urls = json.loads((tmp_path / "state" / "running.json").read_text())
        servers = {f"WATTHERD_{name.upper()}": urls[name] for name in ("mqtt_url", "redis_url")}
        with config.open("a") as file:
            file.write(f'[servers]\nstate_dir = "{tmp_path / "another"}"\n')
        for service in ("optimizer", "forecaster"):
            assert "a session is open" in refusal("run", service, **servers)
        config.write_text(CONFIG.replace("garage", "cellar"))
        assert "stop it" in cli("rename", "area", "garage", "cellar", "--config", config).stderr

    for command in ("check", "up"):
        assert "`wattherd rename area garage cellar`" in refusal(command)
    cli_json("rename", "area", "garage", "cellar", "--config", config)
    assert cli_json("check", "--config", config)["store_read"] is True
    with up("--config", config, log=tmp_path / "log") as system:
        say(system, "ended", 0.128, 0)
        settled = cli_json("settlement", "--config", config)
        assert [(s["session"], s["area"]) for s in settled["sessions"]] == [("bay-1:s", "cellar")]
        # Just after midnight, the ledger has yet to settle yesterday's part.
        assert 0 < settled["sessions"][0]["import_kwh"] <= 0.128
