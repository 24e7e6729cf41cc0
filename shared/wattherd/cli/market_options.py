"""What `wattherd bid` and `wattherd settlement` share."""

import click

from wattherd.domain.errors import InputError
from wattherd.domain.settings import Settings
from wattherd.domain.settings.market import Portfolio

portfolio_option = click.option(
    "--portfolio", "portfolio_id", metavar="ID", help="Default: the config's first."
)


def chosen_portfolio(settings: Settings, id: str | None) -> Portfolio:
    for portfolio in settings.portfolios:
        if id in (None, portfolio.id):
            return portfolio
    known = ", ".join(repr(portfolio.id) for portfolio in settings.portfolios)
    raise InputError(f"there is no portfolio {id!r}; choose from {known}")
