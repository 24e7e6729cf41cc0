"""`wattherd study`: rerun a paper, on its own inputs or on yours."""

from collections.abc import Callable
from datetime import timedelta
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, get_args, get_origin

import click
from pydantic import ValidationError
from pydantic.fields import FieldInfo

from wattherd.cli.input_options import input_options
from wattherd.cli.inputs import Inputs
from wattherd.cli.options import FOLDER
from wattherd.cli.output import json_option, notice, print_json, print_table, print_tables, progress
from wattherd.domain.errors import InputError
from wattherd.domain.model import explain
from wattherd.domain.time import DAY, HOUR, Slots, local_instant
from wattherd.files.write import write_csv
from wattherd.reports.studies.tables import shown
from wattherd.studies import parameters
from wattherd.studies.result import Study
from wattherd.studies.workers import Workers

if TYPE_CHECKING:
    from wattherd.studies.own import UserData


@click.group()
def command() -> None:
    """Rerun one of the four papers, or ask its question of your own fleet."""


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _option(name: str, field: FieldInfo) -> Callable[[Any], Any]:
    """With no default of its own, so that `--quick` can tell what the user gave."""
    kind: Any = field.annotation
    if kind is bool:
        return click.option(_flag(name), is_flag=True, default=None, help=field.description)
    if get_origin(kind) is Literal:
        kind = click.Choice(get_args(kind))
    while get_args(kind):
        kind = get_args(kind)[0]
    default = "" if field.default is None else f" Default: {field.default}."
    return click.option(_flag(name), type=kind, help=f"{field.description}{default}")


def _add(model: type[parameters.Parameters]) -> None:
    name = model.__name__.lower()

    @input_options(sessions="optional", prices="optional", base_load=model is parameters.Clairand)
    @click.option("--quick", is_flag=True, help="Fewer runs, for a first look.")
    @click.option("--workers", type=click.IntRange(1, 1024), help="Default: one for each core.")
    @click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
    @click.option(
        "--out",
        type=FOLDER,
        default=f"study-{name}",
        show_default=True,
        help="The folder for the tables and the report.",
    )
    @json_option
    def study(
        inputs: Inputs,
        quick: bool,
        workers: int | None,
        scheduler: str | None,
        out: Path,
        as_json: bool,
        **flags: Any,
    ) -> None:
        given = _parameters(model, flags, quick)
        own = _own(inputs, name)
        out.mkdir(parents=True, exist_ok=True)
        run = import_module(f"wattherd.studies.{name}.study").run
        with progress(f"Study {name}") as show:
            # A quick study is over before another process has started.
            result = run(given, own, Workers(workers or (1 if quick else None), scheduler, show))
        report = _write(result, name, given, out, inputs)
        if as_json:
            print_json(_summary(result, name, given, report))
        else:
            _print(result)
        notice(f"Wrote the tables to {out}, and the report to {report}")

    for key, field in reversed(model.model_fields.items()):
        _option(key, field)(study)
    command.command(name, help=model.__doc__)(study)


def _parameters(
    model: type[parameters.Parameters], flags: dict[str, Any], quick: bool
) -> parameters.Parameters:
    stated = {key: value for key, value in flags.items() if value is not None}
    try:
        return model(**(model.quick if quick else {}) | stated)
    except ValidationError as error:
        cause = explain(error)
        for key in stated:
            cause = cause.replace(f"{key}: ", f"{_flag(key)}: ")
        raise InputError(cause) from None


def _own(inputs: Inputs, name: str) -> "UserData":
    """The period is that of the sessions, else that of --from and --to, else all the prices'."""
    from wattherd.studies.own import UserData

    sessions = inputs.sessions(refuse_impossible=True) if inputs.session_paths else None
    zone, first, last = inputs.timezone, inputs.first_day, inputs.last_day
    if (first or last) and sessions is None and not inputs.price_paths:
        raise InputError("--day, --from and --to choose from --sessions or --prices; name one")
    start = local_instant(first, zone) if first else 0.0
    end = local_instant(last + timedelta(days=1), zone) if last else float("inf")
    if sessions is not None:
        start, end = float(sessions.arrival.min()) - DAY, float(sessions.departure.max()) + DAY
    prices = None
    if inputs.price_paths:
        prices = inputs.prices()
        if inputs.fill_gaps:
            prices = inputs.prices(max(start, prices.start[0]), min(end, prices.end[-1]))
        if len(chosen := prices.between(start, end)):
            prices = chosen
        elif sessions is None or name == "guzman":
            raise InputError("there are no prices in the chosen period", file=inputs.price_paths[0])
        else:
            notice("the prices are of another period than the sessions, so all of them are used")
    base_load = None
    if inputs.base_load_path is not None:
        if sessions is not None:
            days = Slots.covering(sessions.arrival.min(), sessions.departure.max(), HOUR)
            period = days.start, max(days.end, days.start + 2 * DAY)
        elif prices is not None:
            period = float(prices.start[0]), float(prices.end[-1])
        else:
            raise InputError("--base-load takes its period from --sessions or --prices; name one")
        base_load = inputs.base_load(*period)
        base_load = base_load and base_load.between(*period)
    return UserData(sessions, prices, base_load, zone)


def _write(
    study: Study, name: str, given: parameters.Parameters, out: Path, inputs: Inputs
) -> Path:
    from wattherd.reports.studies.page import write_study_report

    report, paths = out / "report.html", [out / f"{table.name}.csv" for table in study.tables]
    inputs.check_outputs(report, *paths)
    for path, table in zip(paths, study.tables, strict=True):
        write_csv(path, table.header, table.cells())
    changed = given.model_dump(exclude_defaults=True).items()
    flags = (_flag(key) if value is True else f"{_flag(key)} {value}" for key, value in changed)
    write_study_report(report, name, study, " ".join(flags))
    return report


def _summary(study: Study, name: str, given: parameters.Parameters, report: Path) -> dict[str, Any]:
    return {
        "study": name,
        "citation": study.citation,
        "currency": study.currency,
        "parameters": given.model_dump(),
        "inputs": [source._asdict() for source in study.sources],
        "caveats": list(study.caveats),
        "tables": {
            table.name: [dict(zip(header, row, strict=True)) for row in table.cells()]
            for table in study.tables
            for header in [table.header]
        },
        "report": str(report),
    }


def _print(study: Study) -> None:
    print_tables(shown(table) for table in study.tables if table.rows and not table.plotted)
    print_table(("Input", "Origin"), [source[:2] for source in study.sources], left=2)
    click.echo(f"\nMoney is in {study.currency}.")
    for caveat in study.caveats:
        click.echo("\n" + click.wrap_text(caveat, 100))


for _model in (parameters.Clairand, parameters.Gomes, parameters.Guzman, parameters.Yoon):
    _add(_model)
