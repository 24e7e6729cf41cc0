"""The routes under `/api/v1`: one module a topic, each with a `router`.

The guard has checked the token and its role before a route runs. A change that no use case
records is recorded under the route's name. Routes are plain functions, to run off the event loop.
"""

from wattherd_console.api import (
    access,
    bids,
    chargers,
    drivers,
    grid,
    grid_events,
    me,
    money,
    overview,
    sessions,
)

ROUTERS = (
    overview.router,
    sessions.router,
    chargers.router,
    grid.router,
    grid_events.router,
    bids.router,
    money.router,
    drivers.router,
    access.router,
    me.router,
)
