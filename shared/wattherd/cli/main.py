"""The `wattherd` command: finds the subcommands, and turns errors into exit codes."""

import pkgutil
from importlib import import_module
from typing import Any

import click

from wattherd.cli import commands
from wattherd.domain.errors import DatabaseAwayError, InputError, SetupError


class _BadInput(click.ClickException):
    exit_code = 2


def _modules() -> dict[str, str]:
    names = (module.name for module in pkgutil.iter_modules(commands.__path__))
    return {name.rstrip("_").replace("_", "-"): name for name in names}


class _Commands(click.Group):
    """Loads only the command that is asked for, to keep start-up short."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(_modules())

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        module = _modules().get(cmd_name)
        return import_module(f"{commands.__name__}.{module}").command if module else None

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except InputError as error:
            raise _BadInput(str(error)) from None
        except (SetupError, DatabaseAwayError) as error:
            raise click.ClickException(str(error)) from None
        except OSError as error:
            if error.filename is None:
                raise
            raise _BadInput(f"{error.filename}: {error.strerror}") from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="wattherd")
def main() -> None:
    """Forecast, bid for, plan, steer and settle the charging of an EV fleet."""
