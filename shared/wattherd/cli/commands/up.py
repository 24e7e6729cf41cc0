from contextlib import ExitStack, suppress
from pathlib import Path

import click
from click.core import ParameterSource

from wattherd.cli.options import config_option
from wattherd.cli.output import json_option, notice, print_json
from wattherd.cli.scratch import scratch_folder
from wattherd.cli.stopping import stop_on_signals
from wattherd.domain.errors import InputError


@click.command()
@config_option
@click.option("--sandbox", is_flag=True, help="On loopback, keeping nothing; admits any charger.")
@json_option
def command(config: Path, sandbox: bool, as_json: bool) -> None:
    """Run every service on the wall clock, until stopped.

    When all are ready, it prints their addresses as one line of JSON. Only with --json does that
    line hold passwords and the operator's token.
    """
    from wattherd.domain.tokens import FIRST_TOKEN_FILE
    from wattherd.local.disk import needing_space
    from wattherd.local.launcher import launch
    from wattherd.local.sandbox import write_sandbox
    from wattherd.local.supervisor import addresses, services_of, supervise
    from wattherd.runtime.addresses import loopback_warnings
    from wattherd.runtime.config import load_settings

    source = click.get_current_context().get_parameter_source("config")
    named = source is not ParameterSource.DEFAULT
    if not (sandbox or named or config.exists()):
        raise InputError(
            "no such file; write one with `wattherd init`, or use --sandbox", file=config
        )
    stop_on_signals()
    with suppress(KeyboardInterrupt), ExitStack() as exits:
        if sandbox:
            folder = exits.enter_context(scratch_folder())
            config = write_sandbox(folder, load_settings(config) if named else None)
        exits.enter_context(needing_space(load_settings(config, role=None).servers.state_dir))
        stack = exits.enter_context(launch(config, throwaway=sandbox, quiet=False))
        settings = load_settings(config)
        for note in stack.take_up(settings):
            notice(f"Note: {note}.")
        stack.start(services_of(settings))
        found = addresses(stack, with_secrets=as_json)
        warnings = loopback_warnings(settings, can_be_set=not sandbox)
        print_json(found | {"warnings": warnings})
        if not as_json:
            token_file = settings.servers.state_dir / FIRST_TOKEN_FILE
            for warning in warnings:
                notice(warning)
            notice(f"Sign in at {found['api_url']} with the token in {token_file}")
            notice("Wattherd is running. Ctrl-C stops it.")
        supervise(stack, settings)
