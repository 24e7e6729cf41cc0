"""`wattherd up` on a small disk of its own, which the test fills."""

import json
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

from tests.support.servers import tool, wait_for


@pytest.fixture
def on_small_disk(tmp_path):
    """The command line of an `up` that sees 16 MiB at `disk`, after running `first` there."""
    (tmp_path / "disk").mkdir()
    (tmp_path / "wattherd.toml").write_text('[servers]\nstate_dir = "disk/state"\n')
    mounted = [tool("unshare"), "-Urm", "sh", "-c"]
    mount = f"mount -t tmpfs -o size=16m small {tmp_path}/disk"
    if subprocess.run([*mounted, mount], capture_output=True).returncode:
        pytest.skip("needs user namespaces")
    up = f"{sys.executable} -m wattherd up --json --config {tmp_path}/wattherd.toml"
    return lambda first="true": [*mounted, f"{mount}; {first}; exec {up}"]


def test_up_names_the_folder_and_does_not_start(on_small_disk, tmp_path):
    fill = f"cat /dev/zero > {tmp_path}/disk/filler 2> /dev/null"
    done = subprocess.run(on_small_disk(fill), capture_output=True, text=True, timeout=60)
    said = f"Error: the disk that holds {tmp_path}/disk/state is full; free some space on it\n"
    assert (done.returncode, done.stderr) == (1, said)


def test_a_running_system_says_so_once_and_goes_on_when_there_is_space(on_small_disk, tmp_path):
    log, disk = tmp_path / "log", f"the disk that holds {tmp_path}/disk/state"
    with (
        log.open("wb") as errors,
        subprocess.Popen(on_small_disk(), stdout=subprocess.PIPE, stderr=errors) as up,
    ):
        try:
            api_url = json.loads(up.stdout.readline())["api_url"]
            filler = Path(f"/proc/{up.pid}/root{tmp_path}/disk/filler")
            with pytest.raises(OSError, match="No space"):
                filler.write_bytes(bytes(2**24))
            wait_for(lambda: f"{disk} is full" in log.read_text())
            wait_for(lambda: "a process ended" in log.read_text())
            filler.unlink()
            wait_for(lambda: f"{disk} has space again" in log.read_text())
            wait_for(lambda: httpx.get(f"{api_url}/health", trust_env=False).is_success)
            assert log.read_text().count(" is full; ") == 1
        finally:
            up.terminate()
