"""Stands before every route: no token, no answer; and each change is recorded.

The API takes only a bearer token, which no other site can make a browser send. The cookie opens
nothing but the pages' own files.
"""

import json
import logging
from collections.abc import Callable
from http import HTTPStatus

from starlette.concurrency import run_in_threadpool
from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from wattherd.domain.audit import AuditEntry
from wattherd.domain.tokens import Grant, digest
from wattherd.storage.redis.connection import STORE_ERRORS
from wattherd_console.context import ConsoleContext

log = logging.getLogger(__name__)

API = "/api/v1"
HEALTH = ("/health", f"{API}/health")
PASS = f"{API}/pass"
COOKIE = "wattherd-pages"
MAX_BODY_BYTES = 256 * 1024
_MAX_RECORDED_BYTES = 2048
_READS = ("GET", "HEAD")
_HEADERS = {
    # Plotly styles its own elements, hence the inline styles.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


class AccessDeniedError(Exception):
    def __init__(self, status: HTTPStatus, detail: str) -> None:
        super().__init__(detail)
        self.status = status


def refusal(status: int, detail: str) -> Response:
    headers = {"WWW-Authenticate": "Bearer"} if status == HTTPStatus.UNAUTHORIZED else None
    return JSONResponse({"detail": detail}, status, headers)


class Guard:
    def __init__(
        self, app: ASGIApp, context: ConsoleContext, sign_in: Callable[[], Response]
    ) -> None:
        self._app, self._desk, self._sign_in = app, context, sign_in

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        started = False

        async def send_guarded(message: Message) -> None:
            nonlocal started
            if message["type"] == "http.response.start":
                started, headers = True, MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        try:
            return await self._serve(Request(scope, receive), send_guarded)
        except AccessDeniedError as error:
            is_page = error.status == HTTPStatus.UNAUTHORIZED and not scope["path"].startswith(API)
            response = self._sign_in() if is_page else refusal(error.status, str(error))
        except STORE_ERRORS:
            response = refusal(HTTPStatus.SERVICE_UNAVAILABLE, "the store cannot be reached")
        if not started:
            await response(scope, receive, send_guarded)
        return None

    async def _serve(self, request: Request, send: Send) -> None:
        scope, path = request.scope, request.scope["path"]
        if path in HEALTH:
            return await self._app(scope, request.receive, send)
        grant = request.state.grant = await run_in_threadpool(self._admit, request)
        if request.method in _READS or path == PASS:
            return await self._app(scope, request.receive, send)
        body = await _body(request)
        unread: list[Message] = [{"type": "http.request", "body": body}]

        async def receive() -> Message:
            return unread.pop() if unread else await request.receive()

        async def send_recorded(message: Message) -> None:
            if message["type"] == "http.response.start" and message["status"] < 300:
                await run_in_threadpool(self._record, request, grant, body)
            await send(message)

        return await self._app(scope, receive, send_recorded)

    def _admit(self, request: Request) -> Grant:
        path = request.scope["path"]
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        key = digest(token.strip()) if scheme.lower() == "bearer" else None
        if not path.startswith(API) and request.method in _READS:
            key = key or request.cookies.get(COOKIE)
        grant = self._desk.tokens.find(key) if key else None
        if grant is None:
            raise AccessDeniedError(HTTPStatus.UNAUTHORIZED, "send a valid token as a bearer token")
        request.state.digest = key
        if path == PASS or not path.startswith(API):
            return grant
        if (grant.role == "driver") != f"{path}/".startswith(f"{API}/me/"):
            raise AccessDeniedError(
                HTTPStatus.FORBIDDEN, f"{API}/me is for drivers, and only that is"
            )
        if grant.role == "read-only" and request.method not in _READS:
            raise AccessDeniedError(HTTPStatus.FORBIDDEN, "this token is read-only")
        return grant

    def _record(self, request: Request, grant: Grant, body: bytes) -> None:
        route = request.scope.get("route")
        try:
            asked = json.loads(body) if len(body) <= _MAX_RECORDED_BYTES else f"{len(body)} bytes"
            json.dumps(asked, ensure_ascii=False, allow_nan=False).encode()
        except (ValueError, RecursionError):
            asked = None
        path = f"{request.scope['path']}?{request.url.query}".removesuffix("?")
        change = AuditEntry(
            at=self._desk.now(),
            by=grant.name,
            token_id=grant.id,
            role=grant.role,
            action=getattr(route, "name", request.method).replace("_", " "),
            # A route sets these in place of a path or a body that holds personal details.
            path=getattr(request.state, "recorded_path", path),
            body=getattr(request.state, "recorded_body", asked),
        )
        # The log has it even if the store fails now.
        log.info("a change was made", extra=change.model_dump(exclude={"at", "body"}))
        self._desk.audit.put(change)


async def _body(request: Request) -> bytes:
    body = b""
    async for chunk in request.stream():
        body += chunk
        if len(body) > MAX_BODY_BYTES:
            raise AccessDeniedError(
                HTTPStatus(413), f"a request is at most {MAX_BODY_BYTES >> 10} KiB"
            )
    return body
