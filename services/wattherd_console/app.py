"""The application: the routers, behind the guard."""

import warnings
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from importlib.metadata import version
from typing import Any

from fastapi import Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.security import HTTPBearer
from pydantic import ValidationError

from wattherd.app.quote.offers import NotOnOfferError
from wattherd.domain.errors import InputError, NotFoundError, SetupError, StaleEditError
from wattherd.domain.model import cause_of
from wattherd_console import pages
from wattherd_console.api import ROUTERS
from wattherd_console.context import ConsoleContext
from wattherd_console.guard import API, Guard, refusal


def make_app(context: ConsoleContext) -> FastAPI:
    # FastAPI hides this itself, except for models that pydantic builds on first use.
    warnings.filterwarnings("ignore", "The 'alias' attribute with value", module="pydantic")
    app = FastAPI(
        title="Wattherd",
        version=version("wattherd"),
        openapi_url=f"{API}/openapi.json",
        # The interactive documentation would load its scripts from elsewhere.
        docs_url=None,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.context = context
    described = Depends(HTTPBearer(auto_error=False))
    for router in ROUTERS:
        app.include_router(router, prefix=API, dependencies=[described])
    app.include_router(pages.router)
    for error in (InputError, ValidationError, RequestValidationError):
        app.add_exception_handler(error, _bad_input)
    app.add_exception_handler(NotOnOfferError, _not_now)
    app.add_exception_handler(SetupError, _not_now)
    app.add_exception_handler(NotFoundError, _not_found)
    app.add_exception_handler(StaleEditError, _stale)
    app.add_middleware(Guard, context=context, sign_in=pages.sign_in)
    return app


def _not_found(_: Request, error: Exception) -> Response:
    assert isinstance(error, NotFoundError)
    return refusal(HTTPStatus.NOT_FOUND, error.fact)


def _stale(_: Request, error: Exception) -> Response:
    return refusal(HTTPStatus.PRECONDITION_FAILED, str(error))


def _not_now(_: Request, error: Exception) -> Response:
    return refusal(HTTPStatus.CONFLICT, str(error))


def _bad_input(_: Request, error: Exception) -> Response:
    detail = str(error)
    if isinstance(error, RequestValidationError):
        detail = "; ".join(_in_words(item["loc"][1:], item) for item in error.errors()[:3])
    elif isinstance(error, ValidationError):
        detail = "; ".join(_in_words(item["loc"], item) for item in error.errors()[:3])
    return refusal(HTTPStatus.UNPROCESSABLE_ENTITY, detail.encode(errors="replace").decode())


def _in_words(place: Sequence[str | int], item: Mapping[str, Any]) -> str:
    """Such as "id of tag 1 must have at most 36 characters"."""
    if item["type"] == "json_invalid":
        return "the body is not valid JSON"
    names: list[str] = []
    for part in place:
        if isinstance(part, int) and names:
            names[-1] = f"{names[-1].removesuffix('s')} {part + 1}"
        else:
            names.append(str(part))
    subject, cause = " of ".join(reversed(names)), cause_of(item)
    if cause.startswith(("must ", "is ", "has ")):
        return f"{subject or 'the body'} {cause}"
    return f"{subject}: {cause}" if subject else cause
