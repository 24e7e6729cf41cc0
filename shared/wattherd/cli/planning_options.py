"""The flags of `wattherd plan` that stand for settings, and how they lie over a config file."""

import tomllib
from collections.abc import Callable, Iterable
from typing import Any, get_args

import click
from pydantic import ValidationError

from wattherd.domain.errors import InputError
from wattherd.domain.model import explain
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.domain.settings.planning import Aim, Contract
from wattherd.domain.tariffs import Tariff, TariffKind

Table = dict[str, Any]

KW = click.FloatRange(0, 1e9)
_SHORTHANDS: dict[str, tuple[str, Any, str]] = {
    "--objective": ("planning.objective", click.Choice(get_args(Aim)), "Default: cost."),
    "--engine": ("planning.engine", click.Choice(["auto", "flow", "lp"]), "Default: auto."),
    "--step": ("planning.step_minutes", click.Choice([5, 15, 30, 60]), "Minutes. Default: 15."),
    "--tariff": ("tariff.kind", click.Choice(get_args(TariffKind)), "Default: spot."),
    "--contract": ("planning.contracts.default", click.Choice(get_args(Contract)), "For all."),
    "--peak-charge": ("tariff.peak_per_kw_month", float, "Per kW and month, on the whole load."),
    "--operator-limit": (
        "planning.operator_limit.factor",
        float,
        "A soft limit of this many times the base load's peak, such as 1.05.",
    ),
    "--time-limit": ("planning.time_limit_s", float, "Seconds for the general model."),
    "--limit-kw": ("area.limit_kw", KW, "A hard limit on the whole load, base load included."),
    "--soft-limit-kw": ("area.soft_limit_kw", KW, "A limit that may be exceeded at a price."),
    "--export-limit-kw": ("area.export_limit_kw", KW, "0 lets discharge serve only local load."),
}
_TABLES = ("planning", "tariff", "products", "area")
_OFFLINE_TIME_LIMIT_S = 600.0


def _name(flag: str) -> str:
    return flag.removeprefix("--").replace("-", "_")


def planning_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The command receives them as keywords, to hand to `with_flags`."""
    options = [
        *(
            click.option(flag, _name(flag), type=kind, help=text)
            for flag, (_, kind, text) in _SHORTHANDS.items()
        ),
        click.option("--site-limit-kw", type=KW, help="A hard limit on each site in the file."),
        click.option("--station-limit-kw", type=KW, help="Shared by each station's ports."),
        click.option(
            "--set",
            "changes",
            multiple=True,
            metavar="KEY=VALUE",
            help="Any key of planning, tariff, products or area, such as tariff.vat=0.25.",
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def with_flags(settings: Settings, sessions: Sessions, flags: Table) -> Settings:
    """The settings with the flags on top. `area` is the one node that has no parent."""
    changes = [(key, flags[_name(flag)]) for flag, (key, _, _) in _SHORTHANDS.items()]
    if flags["peak_charge"] is not None:
        changes.append(("tariff.peak_on", "whole-load"))
    changes = [change for change in changes if change[1] is not None]
    changes += map(_parse, flags["changes"])

    nodes = [node.model_dump(exclude_unset=True) for node in settings.nodes]
    roots = [node for node in nodes if node.get("parent") is None]
    planning = settings.planning.model_dump(exclude_unset=True)
    planning.setdefault("time_limit_s", _OFFLINE_TIME_LIMIT_S)
    tables: Table = {"planning": planning, "products": settings.products.model_dump()}
    if len(roots) > 1 and any(key.startswith("area.") for key, _ in changes):
        raise InputError("the config has several areas; set their limits there")
    tariff: Table = {}
    for key, value in changes:
        _put({**tables, "area": roots[0], "tariff": tariff}, key, value)
    tables["portfolios"] = [
        {**dict(portfolio), "tariffs": [_changed(each, tariff) for each in portfolio.tariffs]}
        if tariff
        else portfolio
        for portfolio in settings.portfolios
    ]

    site_kw, station_kw = flags["site_limit_kw"], flags["station_limit_kw"]
    if site_kw is not None or station_kw is not None:
        if len(nodes) > 1 or settings.chargers:
            raise InputError("the config has a grid tree; set site and station limits there")
        nodes += _tree(roots[0]["id"], sessions, site_kw, station_kw)
    try:
        return Settings.model_validate({**dict(settings), **tables, "nodes": nodes})
    except ValidationError as error:
        cause = explain(error).replace("nodes.0", "area")
        raise InputError(cause.replace("portfolios.0.tariffs.0", "tariff")) from None


def _changed(tariff: Tariff, changes: Table) -> Table:
    """Another kind of tariff does not inherit this one's energy prices."""
    own = (
        {"spot_factor", "rates", "events"}
        if changes.get("kind", tariff.kind) != tariff.kind
        else set()
    )
    return tariff.model_dump(exclude=own) | changes


def own_nodes(sessions: Sessions, flags: Table) -> list[str] | None:
    """Each session's node in the tree that the flags make, if they make one."""
    if flags["site_limit_kw"] is None and flags["station_limit_kw"] is None:
        return None
    return [station or site for site, station in _places(sessions, flags["station_limit_kw"])]


def _places(sessions: Sessions, station_kw: float | None) -> list[tuple[str, str]]:
    """Nodes are numbered, since a file's names need not make valid ids."""
    sites: dict[str, str] = {}
    stations: dict[tuple[str, str], str] = {}
    return [
        (
            sites.setdefault(site, f"site {len(sites) + 1}"),
            stations.setdefault((site, station), f"station {len(stations) + 1}")
            if station and station_kw is not None
            else "",
        )
        for site, station in zip(sessions.site, sessions.station, strict=True)
    ]


def _tree(
    root: str, sessions: Sessions, site_kw: float | None, station_kw: float | None
) -> Iterable[Table]:
    for column, limit_kw in (("site", site_kw), ("station", station_kw)):
        if limit_kw is not None and not any(getattr(sessions, column)):
            raise InputError(f"--{column}-limit-kw needs a {column} column in the sessions")
    nodes: dict[str, Table] = {}
    for site, station in _places(sessions, station_kw):
        nodes[site] = {"id": site, "parent": root, "limit_kw": site_kw}
        if station:
            nodes[station] = {"id": station, "parent": site, "limit_kw": station_kw}
    return nodes.values()


def _parse(change: str) -> tuple[str, Any]:
    key, _, text = (part.strip() for part in change.partition("="))
    if not text or "." not in key or key.split(".")[0] not in _TABLES:
        raise InputError(
            f"--set {change!r}: write KEY=VALUE, with a key under {', '.join(_TABLES)}, "
            "such as products.green_kw=2"
        )
    try:
        return key, tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return key, text


def _put(table: Table, key: str, value: Any) -> None:
    *path, last = key.split(".")
    for part in path:
        if not isinstance(table.get(part), dict):
            table[part] = {}
        table = table[part]
    table[last] = value
