"""The pages and their files, and the health check."""

import base64
import gzip
import hashlib
import re
from functools import cache
from http import HTTPStatus
from importlib.resources import files
from pathlib import Path

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import HTMLResponse, JSONResponse

from wattherd.domain.errors import SetupError
from wattherd.domain.time import HOUR
from wattherd.domain.tokens import digest
from wattherd.storage.errors import STORE_ERRORS
from wattherd_console.api.common import Caller, TheContext, not_found
from wattherd_console.guard import HEALTH, LINK_COOKIE, PASS, SIGN_IN_COOKIE

router = APIRouter(include_in_schema=False)

_STATIC = Path(__file__).parent / "static"
_TYPES = {".js": "text/javascript", ".css": "text/css", ".html": "text/html"}
_YEAR_S = 365 * 86400


@cache
def _files() -> dict[str, Path]:
    plotly = Path(str(files("plotly") / "package_data" / "plotly.min.js"))
    return {path.name: path for path in (*_STATIC.iterdir(), plotly) if path.suffix in _TYPES}


@cache
def _packed(name: str) -> tuple[bytes, str]:
    packed = gzip.compress(_files()[name].read_bytes(), compresslevel=3, mtime=0)
    return packed, f'"{hashlib.sha256(packed).hexdigest()[:20]}"'


@router.get("/static/{name}")
def static_file(name: str, request: Request) -> Response:
    if name not in _files():
        raise not_found("file", name)
    (body, tag), path = _packed(name), _files()[name]
    headers = {"ETag": tag, "Cache-Control": "private, no-cache", "Vary": "Accept-Encoding"}
    if request.headers.get("If-None-Match") == tag:
        return Response(status_code=HTTPStatus.NOT_MODIFIED, headers=headers)
    if "gzip" in request.headers.get("Accept-Encoding", ""):
        return Response(body, 200, headers | {"Content-Encoding": "gzip"}, _TYPES[path.suffix])
    return Response(path.read_bytes(), 200, headers, _TYPES[path.suffix])


@router.get("/")
def operator_page() -> Response:
    return HTMLResponse((_STATIC / "operator.html").read_bytes())


@router.get("/driver")
def driver_page() -> Response:
    return HTMLResponse((_STATIC / "driver.html").read_bytes())


@router.get("/sign-in")
def sign_in() -> Response:
    """What a browser without a token gets: a refusal that can take one from the link or a form."""
    page, script_hash = _sign_in_page()
    policy = (
        f"default-src 'none'; script-src 'sha256-{script_hash}'; style-src 'unsafe-inline'; "
        "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'"
    )
    headers = {"WWW-Authenticate": "Bearer", "Content-Security-Policy": policy}
    return HTMLResponse(page, HTTPStatus.UNAUTHORIZED, headers)


@cache
def _sign_in_page() -> tuple[str, str]:
    page = (_STATIC / "sign-in.html").read_text(encoding="utf-8")
    [script] = re.findall(r"<script>(.*)</script>", page, re.S)
    return page, base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()


@router.post(PASS)
def open_pages(request: Request, grant: Caller, context: TheContext) -> Response:
    """A cookie holds only a digest, which the API does not take."""
    if request.state.is_sign_in:
        raise HTTPException(HTTPStatus.FORBIDDEN, "a sign-in cannot be renewed without its token")
    if grant.role == "driver":
        response = JSONResponse({"role": grant.role})
        return _with_cookie(request, response, LINK_COOKIE, request.state.digest, _YEAR_S)
    sign_ins, lasts_s = context.store.sign_ins, context.store.settings.console.sign_in_hours * HOUR
    secret = sign_ins.begin(request.state.digest, lasts_s, context.now())
    response = JSONResponse({"role": grant.role, "sign_in": secret})
    return _with_cookie(request, response, SIGN_IN_COOKIE, digest(secret), lasts_s)


@router.delete(PASS)
def sign_out(request: Request, context: TheContext) -> Response:
    if not request.state.is_sign_in:
        raise HTTPException(HTTPStatus.FORBIDDEN, "this is a token; revoke it to end it")
    context.store.sign_ins.end(request.state.digest)
    response = Response(status_code=HTTPStatus.NO_CONTENT)
    if request.cookies.get(SIGN_IN_COOKIE) == request.state.digest:
        response.delete_cookie(SIGN_IN_COOKIE)
    return response


def _with_cookie(
    request: Request, response: Response, name: str, value: str, lasts_s: float
) -> Response:
    secure = request.url.scheme == "https"
    response.set_cookie(name, value, int(lasts_s), httponly=True, secure=secure)
    return response


def health(context: TheContext) -> Response:
    try:
        context.store.records.project()  # It asks both Redis and the database.
    except (*STORE_ERRORS, SetupError):
        return JSONResponse({"healthy": False}, HTTPStatus.SERVICE_UNAVAILABLE)
    return JSONResponse({"healthy": True})


for _path in HEALTH:
    router.add_api_route(_path, health)
