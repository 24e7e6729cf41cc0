import json
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

from tests.support.compose import ROOT, compose_stack
from tests.support.servers import logged_in

WATTHERD = [sys.executable, "-m", "wattherd"]


@contextmanager
def _up(*args, log):
    with log.open("ab") as errors:
        process = subprocess.Popen(
            [*WATTHERD, "up", "--json", *map(str, args)], stdout=subprocess.PIPE, stderr=errors
        )
    with process:
        try:
            line = process.stdout.readline()
            assert line, log.read_text()
            yield json.loads(line) | {"process": process, "log": log}
        finally:
            process.send_signal(signal.SIGTERM)
    assert "lacks a right" not in log.read_text()


@pytest.fixture(scope="session")
def up():
    """`with up(*args, log=path) as system:` runs `wattherd up`, and yields what it prints."""
    return _up


@pytest.fixture(scope="module", params=["local", "compose"])
def system(request, tmp_path_factory):
    """The whole system on infra/wattherd.toml's grid: by the launcher, and by Compose."""
    folder = tmp_path_factory.mktemp("system")
    if request.param == "local":
        text = (ROOT / "infra" / "wattherd.toml").read_text()
        (folder / "wattherd.toml").write_text(text[text.index("[[nodes]]") :])
        with _up("--config", folder / "wattherd.toml", log=folder / "log") as running:
            config = ("--config", folder / "wattherd.toml")
            yield _with_accounts(
                running["mqtt_url"], lambda *args: _json(*WATTHERD, *args, *config)
            )
        return
    with compose_stack(folder) as stack:
        stack.up()
        yield _with_accounts(stack.operator_url(), lambda *args: stack.secrets(*args[1:]))


def _json(*argv):
    done = subprocess.run([*argv, "--json"], capture_output=True, text=True, check=True)
    return json.loads(done.stdout)


def _with_accounts(operator_url, wattherd):
    """The broker's URL for the operator, and for each of the three chargers."""
    bays = ("bay-1", "bay-2", "bay-3")
    accounts = {bay: wattherd("secrets", "add", "charger", bay) for bay in bays}
    return {"operator": operator_url} | {b: logged_in(operator_url, a) for b, a in accounts.items()}
