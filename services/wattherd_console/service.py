"""The HTTP API, the operator's page and the driver's page."""

import asyncio
from collections.abc import Sequence

from wattherd.runtime.service import Context, Message, Service
from wattherd_console.app import make_app
from wattherd_console.desk import Desk
from wattherd_console.server import Server


class Console(Service):
    period_s = 5.0

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.desk = Desk(context)
        self.app = make_app(self.desk)

    async def start_background(self) -> dict[str, str]:
        token = await asyncio.to_thread(self.first_token)
        self._server = Server(self.app, self.context.settings.console)
        return {"api_url": await self._server.start()} | ({"token": token} if token else {})

    async def stop_background(self) -> None:
        await self._server.stop()

    def first_token(self) -> str | None:
        return self.desk.tokens.first(self.context.settings.servers.state_dir, self.desk.now())

    def step(self, now: float, inbox: Sequence[Message]) -> list[Message]:
        if not self.desk.tokens.has_first():
            self.first_token()
        return []
