"""Steps services in one process, with a list in place of the broker. The store is real."""

from functools import cache, partial

from paho.mqtt.client import topic_matches_sub

from tests.support.accounts import as_service
from wattherd.messaging.access import ROLES
from wattherd.messaging.topics import PREFIX
from wattherd.runtime.clock import SteppedClock
from wattherd.runtime.service import Context, load_service
from wattherd.storage.store import LiveStore

_matches = cache(topic_matches_sub)


class Loop:
    def __init__(self, redis, settings, now, *names):
        self._redis, self._settings = redis, settings
        self.clock = SteppedClock(now)
        self.services, self._inboxes, self.published = {}, {}, []
        for name in names:
            self.start(name)

    def start(self, name):
        if name in self.services:
            self.services[name].close()
        context = Context(
            LiveStore(
                as_service(self._redis, name, self._settings), self._settings, self.clock.now
            ),
            self.clock,
            partial(self._sent_by, name),
        )
        self.services[name], self._inboxes[name] = load_service(name)(context), []

    def _sent_by(self, name, message):
        # A real broker would drop it without a word.
        allowed = (PREFIX + each for each in ROLES[name].write.split())
        assert any(_matches(each, message.topic) for each in allowed), (
            name,
            message.topic,
        )
        self.publish(message)

    def stop(self, name):
        self.services.pop(name).close()
        del self._inboxes[name]

    def publish(self, message):
        self.published.append(message)
        for name, service in self.services.items():
            if any(_matches(s, message.topic) for s in service.subscriptions):
                self._inboxes[name].append(message)

    def step(self, seconds=0.0):
        """Move the clock, and run until nobody has messages."""
        self.clock.instant += seconds
        due = list(self.services)
        while due:
            inbox, self._inboxes[due[0]] = self._inboxes[due[0]], []
            for message in self.services[due[0]].step(self.clock.now(), inbox):
                self._sent_by(due[0], message)
            due = [name for name in self.services if name in due[1:] or self._inboxes[name]]

    def run(self, seconds, step_s=300.0):
        for _ in range(round(seconds / step_s)):
            self.step(step_s)

    def metric(self, service, name, **labels):
        return self.services[service].context.registry.get_sample_value(name, labels)
