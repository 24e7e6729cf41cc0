"""Checks the token of every request, and records each change that no use case has recorded.

The API takes only a bearer token, which no other site can make a browser send. The cookies open
nothing but the pages' own files. The operator's page sends a sign-in in place of its token.
"""

import json
import math
from collections.abc import Callable, Mapping
from http import HTTPStatus

from starlette.concurrency import run_in_threadpool
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from wattherd.app.audit import Actor
from wattherd.domain.errors import DatabaseAwayError, SetupError
from wattherd.domain.time import HOUR, MINUTE
from wattherd.domain.tokens import Grant, digest
from wattherd.runtime.throttle import FORGIVE_S, Throttle
from wattherd.storage.errors import STORE_ERRORS
from wattherd.storage.redis import sign_ins
from wattherd_console.context import ConsoleContext

API = "/api/v1"
HEALTH = ("/health", f"{API}/health")
PASS = f"{API}/pass"
LINK_COOKIE = "wattherd-pages"
SIGN_IN_COOKIE = "wattherd-sign-in"
MAX_BODY_BYTES = 256 * 1024
DRIVER_CHANGES_AN_HOUR = 300
"""For each link, since the audit trail keeps them all, and anybody can scan a connector's code."""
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
        except (DatabaseAwayError, SetupError):
            response = _unavailable(scope["path"], "the database cannot be used")
        except STORE_ERRORS:
            response = _unavailable(scope["path"], "the store cannot be reached")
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

    def _identify(self, request: Request) -> Grant:
        scheme, _, secret = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            key, is_sign_in = digest(secret.strip()), secret.strip().startswith(sign_ins.PREFIX)
            request.state.digest, request.state.is_sign_in = key, is_sign_in
            grant = self._signed_in(key) if is_sign_in else self._holder(key)
        else:
            opens_page = not request.scope["path"].startswith(API) and request.method in _READS
            cookies = request.cookies if opens_page else {}
            sign_in, link = cookies.get(SIGN_IN_COOKIE), cookies.get(LINK_COOKIE)
            if not (sign_in or link):
                raise HTTPException(HTTPStatus.UNAUTHORIZED, _SEND_A_TOKEN)
            grant = self._signed_in(sign_in) or self._driver(link)
        if grant is None:
            raise _WrongTokenError
        return grant

    def _signed_in(self, key: str | None) -> Grant | None:
        """The token is looked up each time, so that revoking it ends its sign-ins."""
        return self._holder(key and self._context.store.sign_ins.token_digest(key))

    def _driver(self, key: str | None) -> Grant | None:
        grant = self._holder(key)
        return grant if grant and grant.role == "driver" else None

    def _holder(self, key: str | None) -> Grant | None:
        return self._context.store.records.tokens.find(key) if key else None

    def _admit(self, request: Request) -> Grant:
        path = request.scope["path"]
        grant = self._identify(request)
        if path == PASS or not path.startswith(API):
            return grant
        if (grant.role == "driver") != f"{path}/".startswith(f"{API}/me/"):
            raise HTTPException(HTTPStatus.FORBIDDEN, f"{API}/me is for drivers, and only that is")
        if grant.role == "read-only" and request.method not in _READS:
            raise HTTPException(HTTPStatus.FORBIDDEN, "this token is read-only")
        if grant.role == "driver" and request.method not in _READS:
            self._limit_changes(grant)
        return grant

    def _limit_changes(self, grant: Grant) -> None:
        audit, since = self._context.store.records.audit, self._context.now() - HOUR
        if (at := audit.nth_newest_at(grant.id, DRIVER_CHANGES_AN_HOUR, since)) is not None:
            wait_s = math.ceil(at - since)
            raise HTTPException(
                HTTPStatus.TOO_MANY_REQUESTS,
                "This link has made too many changes in the last hour, so this one was not made. "
                f"Try again in {math.ceil(wait_s / MINUTE)} min.",
                {"Retry-After": str(wait_s)},
            )


def _unavailable(path: str, cause: str) -> Response:
    if path.startswith(API):
        return refusal(HTTPStatus.SERVICE_UNAVAILABLE, cause)
    text = f"This page is not available, since {cause}. It tries again every few seconds."
    return PlainTextResponse(text, HTTPStatus.SERVICE_UNAVAILABLE, {"Refresh": "5"})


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
