"""A real PostgreSQL on loopback."""

import os
import shutil
import subprocess
import tempfile
import uuid
from contextlib import contextmanager
from pathlib import Path

import psycopg
import pytest

from wattherd.runtime.addresses import LOOPBACK, claim_port


class Postgres:
    def __init__(self, programs, folder):
        self._programs, self._folder, self.port = programs, folder, claim_port(LOOPBACK, 0)
        # It refuses to run as root.
        self._as = {"user": "nobody", "cwd": "/"} if os.geteuid() == 0 else {}
        if self._as:
            shutil.chown(folder, "nobody")
        self._run("initdb", "--no-sync", "-U", "postgres", "-A", "trust", "-E", "UTF8")

    def start(self):
        options = f"-p {self.port} -h {LOOPBACK} -k '' -F"
        self._run("pg_ctl", "start", "-w", "-o", options, "-l", self._folder / "log")

    def stop(self):
        self._run("pg_ctl", "stop", "-w", "-m", "immediate")

    def new_database(self):
        """Its URL, as an account that owns it and nothing else."""
        name = f"test_{uuid.uuid4().hex}"
        with psycopg.connect(host=LOOPBACK, port=self.port, user="postgres") as admin:
            admin.autocommit = True
            admin.execute(f"CREATE ROLE {name} LOGIN")
            admin.execute(f"CREATE DATABASE {name} OWNER {name}")
        return f"postgresql://{name}:secret-word@{LOOPBACK}:{self.port}/{name}"

    def _run(self, program, *arguments):
        argv = [self._programs / program, *arguments, "-D", self._folder / "data"]
        subprocess.run(argv, check=True, stdout=subprocess.DEVNULL, **self._as)


@contextmanager
def running_postgres():
    debian = map(str, sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True))
    initdb = shutil.which("initdb", path=os.pathsep.join([*debian, os.environ["PATH"]]))
    if initdb is None:
        pytest.skip("needs PostgreSQL")
    with tempfile.TemporaryDirectory() as folder:
        server = Postgres(Path(initdb).resolve().parent, Path(folder))
        server.start()
        try:
            yield server
        finally:
            server.stop()
