import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support import logged_in

ROOT = Path(__file__).parents[2]
OPERATOR_PASSWORD = "/run/wattherd/mqtt-operator"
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


@pytest.fixture(scope="session")
def up():
    """`with up(*args, log=path) as system:` runs `wattherd up`, and yields what it prints."""
    return _up


def _docker_runs():
    docker = shutil.which("docker")
    checks = (["info"], ["compose", "version"])
    return docker and all(
        subprocess.run([docker, *args], capture_output=True, timeout=60).returncode == 0
        for args in checks
    )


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
    if not _docker_runs():
        pytest.skip("no Docker engine runs here")
    from testcontainers.compose import DockerCompose

    free = {f"WATTHERD_{name}_PORT": "0" for name in ("MQTT", "OCPP", "PROMETHEUS")}
    with pytest.MonkeyPatch.context() as patch:
        for name, value in (
            free | {"COMPOSE_PROJECT_NAME": f"wattherd-test-{os.getpid()}"}
        ).items():
            patch.setenv(name, value)
        with DockerCompose(ROOT, build=True, wait=True) as compose:
            run = (*compose.docker_compose_command(), "run", "--rm", "--no-deps", "-T")
            password = _output(*run, "--entrypoint", "cat", "secrets", OPERATOR_PASSWORD).strip()
            port = compose.get_service_port("mosquitto", 1883)
            url = f"mqtt://%40operator:{password}@127.0.0.1:{port}"
            urls = _with_accounts(url, lambda *args: _json(*run, *args))
            _output(*compose.docker_compose_command(), "kill", "-s", "HUP", "mosquitto")
            yield urls


def _output(*argv):
    return subprocess.run(argv, cwd=ROOT, capture_output=True, text=True, check=True).stdout


def _json(*argv):
    return json.loads(_output(*argv, "--json"))


def _with_accounts(operator_url, wattherd):
    """The broker's URL for the operator, and for each of the three chargers."""
    bays = ("bay-1", "bay-2", "bay-3")
    accounts = {bay: wattherd("secrets", "add", "charger", bay) for bay in bays}
    return {"operator": operator_url} | {b: logged_in(operator_url, a) for b, a in accounts.items()}
