"""The flags of `plan` and `backtest` that stand for settings, and override the config file."""

import tomllib
from typing import Any, get_args

import click
from pydantic import ValidationError

from wattherd.cli.inputs import Inputs
from wattherd.cli.options import KW, combined
from wattherd.domain.errors import InputError
from wattherd.domain.model import explain
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.domain.settings.planning import Aim, Contract
from wattherd.domain.tariffs import Tariff, TariffKind

Table = dict[str, Any]

_SHORTHANDS: dict[str, tuple[str, Any, str]] = {
    "objective": ("planning.objective", click.Choice(get_args(Aim)), "Default: cost."),
    "engine": ("planning.engine", click.Choice(["auto", "flow", "lp"]), "Default: auto."),
    "step": ("planning.step_minutes", click.Choice([5, 15, 30, 60]), "Minutes. Default: 15."),
    "tariff": ("tariff.kind", click.Choice(get_args(TariffKind)), "Default: spot."),
    "contract": ("planning.contracts.default", click.Choice(get_args(Contract)), "For all."),
    "peak_charge": ("tariff.peak_per_kw_month", float, "Per kW and month, on the whole load."),
    "operator_limit": (
        "planning.operator_limit.factor",
        float,
        "A soft limit of this many times the base load's peak, such as 1.05.",
    ),
    "time_limit": ("planning.time_limit_s", float, "Seconds for the general model."),
    "limit_kw": ("area.limit_kw", KW, "A hard limit on the whole load, base load included."),
    "soft_limit_kw": ("area.soft_limit_kw", KW, "A limit that may be exceeded at a price."),
    "export_limit_kw": ("area.export_limit_kw", KW, "0 lets discharge serve only local load."),
}
"""By flag: the setting that it stands for, its type, and its help."""
_TABLES = ("planning", "tariff", "products", "area")
_OFFLINE_TIME_LIMIT_S = 600.0

planning_options = combined(
    *(
        click.option(f"--{name.replace('_', '-')}", type=kind, help=text)
        for name, (_, kind, text) in _SHORTHANDS.items()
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
)


def with_flags(
    inputs: Inputs, settings: Settings, sessions: Sessions, flags: Table
) -> tuple[Settings, list[str] | None]:
    """The settings with the flags on top, and each session's node if the flags make the tree.

    In a key, `area` is the one node that has no parent.
    """
    changes = [(key, flags[name]) for name, (key, _, _) in _SHORTHANDS.items()]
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
    if tariff:
        tables["portfolios"] = [
            portfolio.model_dump(exclude_unset=True)
            | {"tariffs": [_changed(each, tariff) for each in portfolio.tariffs]}
            for portfolio in settings.portfolios
        ]

    limits = flags["site_limit_kw"], flags["station_limit_kw"], flags.get("site_limits", {})
    placed = None
    if limits != (None, None, {}):
        if len(nodes) > 1 or settings.chargers:
            raise InputError("the config has a grid tree; set site and station limits there")
        below, placed = _tree(roots[0]["id"], sessions, *limits)
        nodes += below
    try:
        settings = Settings.model_validate({**dict(settings), **tables, "nodes": nodes})
    except ValidationError as error:
        cause = explain(error).replace("nodes.0", "area")
        raise InputError(cause.replace("portfolios.0.tariffs.0", "tariff")) from None
    has_base_load = inputs.base_load_path or any(node.has_base_load for node in settings.nodes)
    if settings.planning.operator_limit and not has_base_load:
        raise InputError("the operator's limit follows from base load; name it with --base-load")
    return settings, placed


def _changed(tariff: Tariff, changes: Table) -> Table:
    """Another kind of tariff does not inherit this one's energy prices."""
    same_kind = changes.get("kind", tariff.kind) == tariff.kind
    dropped = set() if same_kind else {"spot_factor", "rates", "events"}
    return tariff.model_dump(exclude=dropped) | changes


def site_nodes(sessions: Sessions) -> dict[str, str]:
    """A node's id for each site. They are numbered, since a file's names need not be valid ids."""
    return {site: f"site {n}" for n, site in enumerate(dict.fromkeys(sessions.site), 1)}


def _tree(
    root: str,
    sessions: Sessions,
    site_kw: float | None,
    station_kw: float | None,
    kw_by_site: dict[str, float],
) -> tuple[list[Table], list[str]]:
    """The nodes of the file's sites and stations, and the id of each session's."""
    sites, stations = site_nodes(sessions), dict[tuple[str, str], str]()
    for column, limited in (("site", site_kw is not None), ("station", station_kw is not None)):
        if limited and not any(getattr(sessions, column)):
            raise InputError(f"--{column}-limit-kw needs a {column} column in the sessions")
    if missing := [name for name in kw_by_site if name not in sites]:
        known = ", ".join(repr(name) for name in sorted(sites)[:12] if name) or "none"
        raise InputError(f"--site-limit: there is no site {missing[0]!r}; there are {known}")
    nodes, placed = dict[str, Table](), []
    for site, station in zip(sessions.site, sessions.station, strict=True):
        id = sites[site]
        nodes[id] = {"id": id, "parent": root, "limit_kw": kw_by_site.get(site, site_kw)}
        if station and station_kw is not None:
            id = stations.setdefault((site, station), f"station {len(stations) + 1}")
            nodes[id] = {"id": id, "parent": sites[site], "limit_kw": station_kw}
        placed.append(id)
    return list(nodes.values()), placed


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
