"""What `demo --watch` adds to the demo, whose day is played in tests/e2e."""

from types import SimpleNamespace

import pytest

from wattherd.simulation.demo import watch
from wattherd.simulation.demo.play import Demo, DemoProgress


def test_it_gives_the_link_paces_the_hours_with_cars_and_stays_open(monkeypatch, tmp_path):
    def play(self, stack, redis, watch):
        for cars in (0, 0, 3, 3):
            watch(DemoProgress(0, 0, cars, 0))

    def check():
        if len(slept) > 2:
            raise KeyboardInterrupt

    said, slept, seen = [], [], []
    monkeypatch.setattr(Demo, "__init__", lambda self, *_: setattr(self, "services", []))
    monkeypatch.setattr(Demo, "_play", play)
    monkeypatch.setattr(watch, "time", SimpleNamespace(monotonic=lambda: 0, sleep=slept.append))
    demo = watch.WatchedDemo(None, tmp_path, "mqtt", 150, said.append)
    urls = {"console": {"api_url": "http://127.0.0.1:1", "token": "wh_x"}}
    demo._play(SimpleNamespace(urls=urls, check=check), None, seen.append)
    assert demo.services == ["console"] and len(seen) == 4
    assert said[0].endswith("http://127.0.0.1:1/#wh_x") and "stays open" in said[1]
    assert slept[:2] == pytest.approx([2, 2]) and len(slept) == 3
