import socket
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from wattherd.domain.addresses import reach_warnings
from wattherd.domain.errors import SetupError
from wattherd.domain.settings import Settings
from wattherd.local.supervisor import addresses
from wattherd.runtime.addresses import with_lasting_ports


def test_each_replica_keeps_its_port_and_a_taken_one_is_not_given_up_in_silence(tmp_path):
    settings = Settings(servers={"state_dir": tmp_path})

    def ports_of_two():
        with ExitStack() as exits:
            return [with_lasting_ports("gateway", settings, exits).ocpp.port for _ in range(2)]

    first = ports_of_two()
    assert (ports_of_two(), len({0, *first})) == (first, 3)
    with socket.create_server(("127.0.0.1", first[0])), pytest.raises(SetupError, match="delete"):
        ports_of_two()


def test_a_stated_port_needs_no_state(tmp_path):
    settings = Settings(servers={"state_dir": tmp_path / "none"}, console={"port": 8080})
    assert with_lasting_ports("console", settings, ExitStack()).console.port == 8080
    assert not (tmp_path / "none").exists()


@pytest.mark.parametrize(
    ("url", "public_url", "said"),
    [
        ("ws://127.0.0.1:9000/ocpp/a", None, "Only this machine"),
        ("ws://localhost:9000/ocpp/a", "ws://localhost:9000/ocpp", "Only this machine"),
        ("ws://[::1]:9000/ocpp/a", None, "Only this machine"),
        ("ws://3f9c2a7d1b40:9000/ocpp/a", None, "container"),
        ("ws://ev.example/ocpp/a", "ws://ev.example/ocpp/", ""),
    ],
)
def test_an_address_that_may_not_reach_us_comes_with_a_warning(url, public_url, said):
    warnings = reach_warnings(url, "ocpp", public_url)
    assert [said in warning for warning in warnings] == [True] * bool(said)


@pytest.mark.parametrize("asked", [False, True])
def test_up_shows_secrets_only_when_asked(asked):
    stack = SimpleNamespace(
        public_mqtt_url="mqtt://operator:hunter2@127.0.0.1:1883",
        redis_url="redis://127.0.0.1:6379?password=hunter2",
        urls={"console": {"metrics_url": "", "token": "hunter2"}},
        config="wattherd.toml",
    )
    shown = str(addresses(stack, with_secrets=asked))
    assert (shown.count("hunter2"), "127.0.0.1:1883" in shown) == (3 * asked, True)
