"""Helpers for tests that talk to running servers."""

import json
import shutil
import time
import urllib.request
import uuid
from urllib.parse import quote, urlsplit

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support import ROOT
from wattherd.messaging.bus.manual import ManualBus
from wattherd.messaging.message import Message
from wattherd.runtime.addresses import LOOPBACK, claim_port


def tool(name):
    """A program that .ci/tools fetches. Without it the test is skipped."""
    fetched = ROOT / ".tools" / "usr" / "bin"
    return shutil.which(name) or shutil.which(name, path=fetched) or pytest.skip(f"needs {name}")


def wait_for(condition, timeout_s=60):
    """The condition's first true value."""
    deadline = time.monotonic() + timeout_s
    while not (found := condition()):
        assert time.monotonic() < deadline, f"still not true after {timeout_s} s"
        time.sleep(0.02)
    return found


def metric(url, name, **labels):
    """The sum of a metric's samples that have these labels."""
    with urllib.request.urlopen(url, timeout=10) as reply:
        families = text_string_to_metric_families(reply.read().decode())
    samples = [s for family in families for s in family.samples if s.name == name]
    return sum(s.value for s in samples if labels.items() <= s.labels.items())


def logged_in(url, account):
    """The broker's URL for an account that `wattherd secrets add` printed."""
    parts = urlsplit(url)
    login = f"{quote(account['username'], safe='')}:{account['password']}"
    return parts._replace(netloc=f"{login}@{parts.netloc.rpartition('@')[2]}").geturl()


class Peer:
    """An MQTT client that sends and expects JSON."""

    def __init__(self, url, *subscriptions):
        self._bus = ManualBus(url, uuid.uuid4().hex, subscriptions, persistent=False)
        self.heard = []
        wait_for(lambda: self.poll() or self._bus.connected)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._bus.close()

    def poll(self):
        self.heard += [(m.topic, json.loads(m.payload)) for m in self._bus.receive(0.02)]
        self._bus.acknowledge()

    def send(self, topic, payload):
        data = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
        self._bus.publish(Message(topic, data))
        assert self._bus.flush(30)

    def expect(self, kind, matches=lambda payload: True, timeout_s=60):
        """Takes the first payload on a topic that ends in `kind` for which `matches` holds."""

        return self.next_on(kind, matches, timeout_s)[1]

    def next_on(self, kind, matches=lambda payload: True, timeout_s=60):
        """The same, with its topic."""

        def take():
            self.poll()
            for index, (topic, payload) in enumerate(self.heard):
                if topic.endswith(kind) and matches(payload):
                    return self.heard.pop(index)
            return None

        return wait_for(take, timeout_s)


def free_port():
    return claim_port(LOOPBACK, 0)
