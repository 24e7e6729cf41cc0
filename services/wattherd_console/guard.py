"""Checks the token of every request, and records each change that no use case has recorded.

The API takes only a bearer token, which no other site can make a browser send. The cookie opens
nothing but the pages' own files.
"""

import json
from collections.abc import Callable, Mapping
from http import HTTPStatus

from starlette.concurrency import run_in_threadpool
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from wattherd.app.audit import Actor
from wattherd.domain.tokens import Grant, digest
from wattherd.runtime.throttle import FORGIVE_S, Throttle
from wattherd.storage.errors import STORE_ERRORS
from wattherd_console.context import ConsoleContext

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
_CHALLENGE = {"WWW-Authenticate": "Bearer"}
_SEND_A_TOKEN = "send a valid token as a bearer token"


def refusal(status: int, detail: str, headers: Mapping[str, str] | None = None) -> Response:
    challenge = _CHALLENGE if status == HTTPStatus.UNAUTHORIZED else None
    return JSONResponse({"detail": detail}, status, headers or challenge)


class _WrongTokenError(Exception):
    pass


class Guard:
    def __init__(
        self, app: ASGIApp, context: ConsoleContext, sign_in: Callable[[], Response]
    ) -> None:
        self._app, self._context, self._sign_in = app, context, sign_in
        self._throttle = Throttle("token")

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
        except HTTPException as error:
            response = refusal(error.status_code, error.detail, error.headers)
            if "WWW-Authenticate" in response.headers and not scope["path"].startswith(API):
                response = self._sign_in()
        except STORE_ERRORS:
            response = refusal(HTTPStatus.SERVICE_UNAVAILABLE, "the store cannot be reached")
        if not started:
            await response(scope, receive, send_guarded)
        return None

    async def _serve(self, request: Request, send: Send) -> None:
        scope, path = request.scope, request.scope["path"]
        if path in HEALTH:
            return await self._app(scope, request.receive, send)
        grant = request.state.grant = await self._admit_or_slow(request)
        if request.method in _READS or path == PASS:
            return await self._app(scope, request.receive, send)
        body, asked = await _body(request), f"{path}?{request.url.query}".removesuffix("?")
        store, now = self._context.store, self._context.now()
        actor = request.state.actor = Actor(store, now, grant.name, grant.role, grant.id, asked)
        unread: list[Message] = [{"type": "http.request", "body": body}]

        async def receive() -> Message:
            return unread.pop() if unread else await request.receive()

        async def send_recorded(message: Message) -> None:
            succeeded = message["type"] == "http.response.start" and message["status"] < 300
            if succeeded and not actor.has_recorded:
                action = getattr(scope.get("route"), "name", request.method).replace("_", " ")
                await run_in_threadpool(actor.record, action, _recordable(body))
            await send(message)

        return await self._app(scope, receive, send_recorded)

    async def _admit_or_slow(self, request: Request) -> Grant:
        try:
            return await run_in_threadpool(self._admit, request)
        except _WrongTokenError:
            if await self._throttle.refuse(request.client.host if request.client else ""):
                too_many = f"too many wrong tokens from this address; {_SEND_A_TOKEN}"
                headers = _CHALLENGE | {"Retry-After": str(FORGIVE_S)}
                raise HTTPException(HTTPStatus.TOO_MANY_REQUESTS, too_many, headers) from None
            raise HTTPException(HTTPStatus.UNAUTHORIZED, _SEND_A_TOKEN) from None

    def _admit(self, request: Request) -> Grant:
        path = request.scope["path"]
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        key = digest(token.strip()) if scheme.lower() == "bearer" else None
        if not path.startswith(API) and request.method in _READS:
            key = key or request.cookies.get(COOKIE)
        if not key:
            raise HTTPException(HTTPStatus.UNAUTHORIZED, _SEND_A_TOKEN)
        if (grant := self._context.store.tokens.find(key)) is None:
            raise _WrongTokenError
        request.state.digest = key
        if path == PASS or not path.startswith(API):
            return grant
        if (grant.role == "driver") != f"{path}/".startswith(f"{API}/me/"):
            raise HTTPException(HTTPStatus.FORBIDDEN, f"{API}/me is for drivers, and only that is")
        if grant.role == "read-only" and request.method not in _READS:
            raise HTTPException(HTTPStatus.FORBIDDEN, "this token is read-only")
        return grant


def _recordable(body: bytes) -> object:
    try:
        asked = json.loads(body) if len(body) <= _MAX_RECORDED_BYTES else f"{len(body)} bytes"
        json.dumps(asked, ensure_ascii=False, allow_nan=False).encode()
    except (ValueError, RecursionError):
        return None
    return asked


async def _body(request: Request) -> bytes:
    body = b""
    async for chunk in request.stream():
        body += chunk
        if len(body) > MAX_BODY_BYTES:
            raise HTTPException(413, f"a request is at most {MAX_BODY_BYTES >> 10} KiB")
    return body
