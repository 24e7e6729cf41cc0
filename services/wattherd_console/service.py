"""The HTTP API, the operator's page and the driver's page."""

import asyncio
import time
from collections.abc import Sequence

from wattherd.app.quote.preferences import PreferenceApplier
from wattherd.app.tallies import LimitRecorder, LoadRecorder, PlanRecorder
from wattherd.messaging.message import Message
from wattherd.runtime.service import Context, Service
from wattherd_console.app import make_app
from wattherd_console.context import ConsoleContext
from wattherd_console.record_keeper import RecordKeeper
from wattherd_console.server import HttpServer
from wattherd_console.webhook import Webhook

_REST_FACTOR = 19


class Console(Service):
    period_s = 3.0

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.shared = shared = ConsoleContext(context)
        self._load, self._limits = LoadRecorder(context.store), LimitRecorder(context.store)
        self._preferences, self._webhook = PreferenceApplier(shared), Webhook(shared)
        self._plans = PlanRecorder(context.store)
        self.app = make_app(shared)
        self._records = RecordKeeper(shared)
        self._url: str | None = None
        self._rest_until = 0.0

    async def start_background(self) -> dict[str, str]:
        self._server = HttpServer(self.app, self.context.settings.console)
        self._url = url = await self._server.start()
        token = await asyncio.to_thread(self._records.keep, self.shared.now(), url)
        return {"api_url": url} | ({"token": token} if token else {})

    async def stop_background(self) -> None:
        await self._server.stop()

    def step(self, now: float, inbox: Sequence[Message]) -> list[Message]:
        shared, started = self.shared, time.thread_time()
        self._records.keep(now, self._url)
        # A large fleet is looked at less often, so that this takes a twentieth of a core.
        if time.monotonic() < self._rest_until:
            return []
        areas = shared.areas_now()
        self._load.record({id: area.charging_kw for id, area in areas.items()}, now)
        self._limits.record({id: area.limits for id, area in areas.items()}, now)
        self._preferences.apply(areas, now)
        if not self._records.trouble:  # An alert has the driver's name, so it waits.
            self._webhook.tell(areas, now)
        self._plans.record((a.in_force.plan for a in areas.values() if a.in_force), now)
        shared.savings.count(shared.entries(), now)
        rest_s = (time.thread_time() - started) * _REST_FACTOR
        self._rest_until = time.monotonic() + min(rest_s, self.context.clock.pacing.longest_rest_s)
        return []

    def close(self) -> None:
        self._webhook.wait()
