"""What `wattherd bid` and `wattherd settlement` share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click

from wattherd.domain.errors import InputError, SetupError
from wattherd.domain.settings import Settings
from wattherd.domain.settings.market import Portfolio

if TYPE_CHECKING:
    from redis import Redis

portfolio_option = click.option(
    "--portfolio", "portfolio_id", metavar="ID", help="Default: the config's first."
)


def chosen_portfolio(settings: Settings, id: str | None) -> Portfolio:
    for portfolio in settings.portfolios:
        if id in (None, portfolio.id):
            return portfolio
    known = ", ".join(repr(portfolio.id) for portfolio in settings.portfolios)
    raise InputError(f"there is no portfolio {id!r}; choose from {known}")


@contextmanager
def running_store(config: Path, settings: Settings) -> Iterator["Redis"]:
    from wattherd.runtime.launcher import running_urls
    from wattherd.runtime.store.connection import STORE_ERRORS, check_format, connect

    try:
        with connect(settings.servers.redis_url or running_urls(config)[1]) as redis:
            check_format(redis)
            yield redis
    except STORE_ERRORS as error:
        raise SetupError(f"cannot reach the store: {error}") from None
