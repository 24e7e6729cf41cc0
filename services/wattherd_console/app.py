"""The application: the routers, behind the guard."""

import warnings
from http import HTTPStatus
from importlib.metadata import version

from fastapi import Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.security import HTTPBearer
from pydantic import ValidationError

from wattherd.app.quote.offers import NotOnOfferError
from wattherd.domain.errors import InputError, NotFoundError, SetupError, StaleEditError
from wattherd.domain.model import explain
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
    detail = explain(error) if isinstance(error, ValidationError) else str(error)
    if isinstance(error, RequestValidationError):
        causes = [
            (".".join(map(str, item["loc"][1:])), item["msg"].removeprefix("Value error, "))
            for item in error.errors()[:3]
        ]
        detail = "; ".join(f"{place}: {cause}" if place else cause for place, cause in causes)
    return refusal(HTTPStatus.UNPROCESSABLE_ENTITY, detail.encode(errors="replace").decode())
