import re
import tomllib

import pytest

from wattherd.domain.errors import InputError
from wattherd.runtime.config import load_settings, write_settings

GRID = """
[[nodes]]
id = "Süd"
limit_a = 16
[[chargers]]
id = "a"
node = "Süd"
"""


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "wattherd.toml").write_text(text, encoding=encoding)
    return load_settings(tmp_path / "wattherd.toml")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[control]\ngaurd_s = 5", "control: unknown key 'gaurd_s'; did you mean 'guard_s'"),
        ("timezone = 'Europe/Olso'", "did you mean Europe/Oslo"),
        ("timezone = ", "line 1"),
        ("format = 2", "config format 2; this Wattherd reads up to 1"),
        (GRID + "wiring = ['L1']", "wiring must name 3 distinct phases"),
        (GRID + "fallback_kw = 1", "fallback_kw must be 0, or 4.14 to 11.04"),
        (GRID + "connectors = 2\nfallback_kw = 6", "fallbacks under node 'Süd' add up to 17.4 A"),
        (GRID + "max_kw = nan", "chargers.0.max_kw"),
        (GRID + GRID, "node 'Süd' is defined twice"),
        ("[[nodes]]\nid = 'a'\nparent = 'a'", "loop of parents"),
        ("[[chargers]]\nid = 'a'\nnode = 'b'", "unknown node 'b'"),
        ("[[nodes]]\nid = 'a'\nbase_load_kw = [1, 2]", "24, 48 or 96 values"),
    ],
)
def test_a_bad_config_names_the_file_and_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=re.escape(cause)) as refusal:
        load(tmp_path, text + "\n")
    assert refusal.value.file == str(tmp_path / "wattherd.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_reads_as_editors_save_it(tmp_path, encoding):
    assert load(tmp_path, GRID.replace("\n", "\r\n"), encoding) == load(tmp_path, GRID)


def test_paths_are_relative_to_the_file_and_settings_survive_writing(tmp_path):
    settings = load(tmp_path, GRID)
    assert settings.servers.state_dir == tmp_path / "state"
    write_settings(settings, tmp_path / "copy.toml")
    assert load_settings(tmp_path / "copy.toml") == settings


def test_init_writes_a_config_whose_commented_settings_are_valid_too(tmp_path, cli):
    assert cli("init", tmp_path).exit_code == 0
    text = (tmp_path / "wattherd.toml").read_text()
    assert cli("init", tmp_path).exit_code == 2
    uncommented = re.sub(r"(?m)^# (\w+ = |\[)", r"\1", text)
    assert tomllib.loads(uncommented) != tomllib.loads(text)
    assert load(tmp_path, uncommented).simulator is not None


def test_commands_say_what_is_missing(tmp_path, cli):
    config = tmp_path / "wattherd.toml"
    assert "No such file" in cli("up", "--config", config).stderr
    config.write_text("")
    assert "servers.mqtt_url" in cli("run", "ingest", "--config", config).stderr
    assert "choose from" in cli("run", "ingset", "--config", config).stderr
    assert "nothing is running" in cli("dead-letters", "--config", config).stderr


def test_the_environment_gives_the_public_urls_that_the_file_leaves_out(tmp_path, monkeypatch):
    monkeypatch.setenv("WATTHERD_OCPP_URL", "ws://depot.example:9000/ocpp")
    monkeypatch.setenv("WATTHERD_CONSOLE_URL", "http://localhost:8000")
    settings = load(tmp_path, "")
    assert settings.ocpp.public_url == "ws://depot.example:9000/ocpp"
    assert settings.console.public_url == "http://localhost:8000"
    own = 'ocpp.public_url = "wss://own.example"\nconsole = { certificate = "c", key = "k" }'
    settings = load(tmp_path, own)
    assert (settings.ocpp.public_url, settings.console.public_url) == ("wss://own.example", None)
