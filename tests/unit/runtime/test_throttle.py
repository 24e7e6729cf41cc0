import asyncio
import logging
from types import SimpleNamespace

import pytest

from wattherd.runtime import throttle
from wattherd.runtime.throttle import Throttle


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(throttle, "time", clock)
    monkeypatch.setattr(throttle, "HOLD_S", 0)
    return clock


def held(rule, addresses):
    async def refuse():
        return [await rule.refuse(address) for address in addresses]

    return asyncio.run(refuse())


def test_ten_failures_are_free_for_each_address_and_time_forgives_them(clock):
    rule = Throttle("token")
    assert held(rule, "a" * 500 + "b") == [False] * 10 + [True] * 490 + [False]
    clock.now += 10
    assert held(rule, "aa") == [False, True]
    clock.now += 100
    assert held(rule, "a" * 11) == [False] * 10 + [True]


def test_many_addresses_take_bounded_memory_and_one_line_of_log(clock, monkeypatch, caplog):
    monkeypatch.setattr(throttle, "MAX_REMEMBERED", 50)
    monkeypatch.setattr(throttle, "SUMMARY_S", 0)
    caplog.set_level(logging.INFO, "wattherd.runtime.throttle")
    rule = Throttle("charger")

    async def refuse():
        for address in (*map(str, range(1000)), *"aaa"):
            await rule.refuse(address, charger="x" * 1000)
        assert len(rule._forgiven_at) == len(rule._unlogged) == 50
        await asyncio.sleep(0.01)
        await rule.refuse("later")

    asyncio.run(refuse())
    one, more = ["refused a charger"], ["refused more chargers"]
    assert caplog.messages == one * 10 + more + one
    summary = caplog.records[10]
    assert summary.count == 993
    assert summary.commonest[0] == {"address": "a", "charger": "x" * 64, "count": 3}
