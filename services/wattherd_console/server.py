"""Serves an app on the running event loop."""

import asyncio
import socket

import uvicorn
from starlette.types import ASGIApp

from wattherd.domain.errors import InputError, SetupError
from wattherd.domain.settings.console import ConsoleSettings

_ANY_HOST = {"0.0.0.0": "127.0.0.1", "::": "::1", "": "127.0.0.1"}


class HttpServer:
    def __init__(self, app: ASGIApp, settings: ConsoleSettings) -> None:
        self._settings = settings
        config = uvicorn.Config(
            app,
            ssl_certfile=settings.certificate,
            ssl_keyfile=settings.key,
            # With no password, an encrypted key would make it ask for one on the terminal.
            ssl_keyfile_password="none",
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            server_header=False,
            timeout_graceful_shutdown=2,
        )
        try:
            config.load()
        except OSError as error:
            cause = f"[console] needs a PEM certificate and its key, unencrypted: {error.strerror}"
            raise InputError(cause, file=settings.certificate) from None
        self._server = uvicorn.Server(config)

    async def start(self) -> str:
        """Returns its URL."""
        host, port = self._settings.host, self._settings.port
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            listener = socket.create_server((host, port), family=family)
        except OSError as error:
            raise SetupError(f"cannot serve the API on {host}:{port}: {error.strerror}") from None
        # Connections inherit it; without it, each reply's body waits 40 ms for an acknowledgement.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._serving = asyncio.create_task(self._server.serve([listener]))
        host = _ANY_HOST.get(host, host)
        scheme = "https" if self._settings.certificate else "http"
        return f"{scheme}://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"

    async def stop(self) -> None:
        self._server.should_exit = True
        await self._serving
