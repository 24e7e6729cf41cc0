"""Drives docker-compose.yml as its manual does, under a project name and on ports of its own."""

import json
import os
import shutil
import subprocess
import uuid
from contextlib import contextmanager

import pytest

from tests.support import ROOT
from tests.support.servers import free_port

PORTS = "MQTT MQTT_TLS OCPP OCPP_TLS CONSOLE PROMETHEUS ALERTMANAGER GRAFANA"
SILENT_ALERTS = "route: {receiver: nobody}\nreceivers: [{name: nobody}]\n"


class Stack:
    def __init__(self, folder, env_file, variables):
        self.site, self.ports = folder / "site", {name: free_port() for name in PORTS.split()}
        self.site.mkdir(exist_ok=True)
        self.alerts = folder / "alerts.yml"
        self.alerts.write_text(SILENT_ALERTS)
        # A developer's own variables and .env file may name a real site.
        self._options = ("--env-file", env_file or os.devnull)
        theirs = ("WATTHERD_", "COMPOSE_")
        self._environment = {
            **{name: value for name, value in os.environ.items() if not name.startswith(theirs)},
            **{f"WATTHERD_{name}_PORT": str(port) for name, port in self.ports.items()},
            "COMPOSE_PROJECT_NAME": f"wattherd-test-{uuid.uuid4().hex[:8]}",
            "WATTHERD_BIND": "127.0.0.1",
            "WATTHERD_SITE": str(self.site),
            "WATTHERD_ALERTMANAGER_CONFIG": str(self.alerts),
            **variables,
        }

    def run(self, *args):
        """`docker compose …`, whatever comes of it."""
        argv = ["docker", "compose", *self._options, *map(str, args)]
        pipes = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True}
        return subprocess.run(argv, cwd=ROOT, env=self._environment, **pipes)

    def __call__(self, *args):
        done = self.run(*args)
        assert done.returncode == 0, done.stderr[-3000:] + self.run("logs", "--tail", 8).stdout
        return done.stdout

    def up(self):
        self("up", "--build", "--detach", "--wait")

    def wattherd(self, *args):
        return json.loads(self("exec", "console", "wattherd", *args, "--json"))

    def secrets(self, *args):
        return json.loads(self("run", "--rm", "secrets", *args, "--json"))

    def operator_url(self):
        password = self("exec", "console", "cat", "/run/wattherd/mqtt-operator").strip()
        return f"mqtt://%40operator:{password}@127.0.0.1:{self.ports['MQTT']}"

    def crash(self, service):
        """From inside, since the engine takes `docker kill` for a wish to keep it stopped."""
        self.run("exec", service, "sh", "-c", "kill -9 $(cut -d' ' -f1 /proc/1/task/1/children)")

    def restarts(self, service):
        argv = ["docker", "inspect", "--format", "{{.RestartCount}}"]
        return int(subprocess.check_output([*argv, self("ps", "-aq", service).strip()]))


def _engine_runs():
    docker = shutil.which("docker")
    return docker and all(
        subprocess.run([docker, *args], capture_output=True, timeout=60).returncode == 0
        for args in (["info"], ["compose", "version"])
    )


@contextmanager
def compose_stack(folder, env_file=None, **variables):
    if not _engine_runs():
        pytest.skip("no Docker engine runs here")
    stack = Stack(folder, env_file, variables)
    try:
        yield stack
        assert "lacks a right" not in stack("logs")
    finally:
        stack("--profile", "*", "down", "--volumes")
