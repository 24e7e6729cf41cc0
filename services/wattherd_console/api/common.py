"""What routes share: the context, the caller, paging, and refusals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from http import HTTPStatus
from typing import Annotated, Generic, Literal, TypeVar

from fastapi import Depends, Header, HTTPException, Query, Request, Response

from wattherd.app.area.live import LiveSnapshot
from wattherd.app.audit import Actor
from wattherd.domain.etags import ABSENT
from wattherd.domain.grid import Area
from wattherd.domain.model import View
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.tokens import Grant
from wattherd_console.context import ConsoleContext

T = TypeVar("T")
Row = TypeVar("Row")

Search = Annotated[str, Query(max_length=100, description="Part of a name, in any case")]


class Page(View, Generic[T]):
    items: list[T]
    total: int
    next_offset: int | None
    """Null on the last page."""


@dataclass
class Window:
    offset: Annotated[int, Query(ge=0, le=10**9)] = 0
    limit: Annotated[int, Query(ge=1, le=1000)] = 200

    def page(self, items: list[T], total: int) -> Page[T]:
        end = self.offset + self.limit
        return Page(items=items, total=total, next_offset=end if end < total else None)

    def of(self, rows: Sequence[Row], view: Callable[[Sequence[Row]], list[T]]) -> Page[T]:
        """Only the rows of this page are given to `view`."""
        return self.page(view(rows[self.offset : self.offset + self.limit]), len(rows))


async def _context(request: Request) -> ConsoleContext:
    context: ConsoleContext = request.app.state.context
    return context


async def _caller(request: Request) -> Grant:
    grant: Grant = request.state.grant
    return grant


async def _actor(request: Request) -> Actor:
    actor: Actor = request.state.actor
    return actor


TheActor = Annotated[Actor, Depends(_actor)]
TheContext = Annotated[ConsoleContext, Depends(_context)]
Caller = Annotated[Grant, Depends(_caller)]
Paging = Annotated[Window, Depends()]


async def _seen(
    if_match: Annotated[str | None, Header(description="Only if it still has this `etag`")] = None,
    if_none_match: Annotated[Literal["*"] | None, Header(description="Only if it is new")] = None,
) -> str | None:
    return ABSENT if if_none_match else if_match and if_match.removeprefix("W/").strip('"')


Seen = Annotated[str | None, Depends(_seen)]
"""The entity tag that the caller's edit is based on."""


def _portfolio(
    context: TheContext, portfolio: str | None = None, area: str | None = None
) -> Portfolio:
    if area is not None:
        return context.settings.portfolio_of(find_area(context, area))
    for each in context.settings.portfolios:
        if portfolio in (None, each.id):
            return each
    raise not_found("portfolio", portfolio or "")


ThePortfolio = Annotated[Portfolio, Depends(_portfolio)]
"""The one named, or the named area's, or the first."""


def _areas(
    context: TheContext, portfolio: ThePortfolio, area: str | None = None
) -> list[LiveSnapshot]:
    if area is not None:
        return [context.area_now(find_area(context, area))]
    return [state for state in context.areas_now().values() if state.portfolio.id == portfolio.id]


TheAreas = Annotated[list[LiveSnapshot], Depends(_areas)]
"""The one named, or all of the portfolio's, as they are now."""


def _scope(
    context: TheContext, portfolio: str | None = None, area: str | None = None
) -> set[str] | None:
    if area is not None:
        return {area}
    if portfolio is None:
        return None
    named, fleet = _portfolio(context, portfolio).id, context.fleet()
    portfolio_of = context.settings.portfolio_of
    return {id for id, each in fleet.areas.items() if portfolio_of(each).id == named}


Scope = Annotated[set[str] | None, Depends(_scope)]
"""The named area, or the named portfolio's areas. None is the whole fleet."""


def find_area(context: ConsoleContext, id: str) -> Area:
    if (area := context.fleet().areas.get(id)) is None:
        raise not_found("area", id)
    return area


def area_of_node(context: ConsoleContext, node: str) -> Area:
    if (area := context.fleet().area_of_node.get(node)) is None:
        raise not_found("node", node)
    return area


def matches(search: str, *names: str | None) -> bool:
    wanted = search.casefold()
    return any(wanted in name.casefold() for name in names if name)


def not_found(kind: str, id: str) -> HTTPException:
    return HTTPException(HTTPStatus.NOT_FOUND, f"there is no {kind} {id[:200]!r}")


def conflict(cause: str) -> HTTPException:
    return HTTPException(HTTPStatus.CONFLICT, cause)


def download(text: str, name: str, media_type: str) -> Response:
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    return Response(text.encode(errors="backslashreplace"), headers=headers, media_type=media_type)
