import os

from wattherd.cli.scratch import scratch_folder
from wattherd.local.sandbox import write_sandbox
from wattherd.runtime.config import load_settings


def test_a_run_of_its_own_reaches_no_server_that_the_environment_names(monkeypatch):
    real = {"MQTT": "mqtt://real", "REDIS": "redis://real", "DATABASE": "postgresql://real/records"}
    for name, url in real.items():
        monkeypatch.setenv(f"WATTHERD_{name}_URL", url)
    with scratch_folder() as folder:
        servers = load_settings(write_sandbox(folder, None)).servers
        assert (servers.mqtt_url, servers.redis_url) == (None, None)
        assert servers.database_file.is_relative_to(folder)
    assert os.environ["WATTHERD_REDIS_URL"] == "redis://real"
