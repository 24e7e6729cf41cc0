import logging
import time

import pytest
from click.testing import CliRunner

from tests.support.gateway_bench import refusal
from wattherd.cli.main import main
from wattherd.runtime import throttle


@pytest.mark.parametrize("chosen", [False, True])
def test_they_are_slowed_and_the_right_one_from_there_gets_in(
    operate, cli_json, chosen, monkeypatch, caplog
):
    monkeypatch.setattr(throttle, "HOLD_S", 0.05)
    caplog.set_level(logging.INFO, "wattherd")
    bench, password = operate(), "a chosen password"
    if chosen:
        added = CliRunner().invoke(main, ["chargers", "add", "CP-1", "--password-stdin"], password)
        assert added.exit_code == 0
    else:
        password = cli_json("chargers", "add", "CP-1")["password"]
    for _ in range(13):
        began = time.monotonic()
        assert refusal(bench, password="wrong") == 401
    assert time.monotonic() - began >= 0.05
    assert bench.booted(password=password).call("Heartbeat", {})
    assert caplog.messages.count("refused a charger") == 10
    assert bench.metric("refusals_total", reason="wrong_password") == 13
