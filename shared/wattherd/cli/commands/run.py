from pathlib import Path

import click

from wattherd.cli.options import config_option
from wattherd.cli.output import json_option, print_json


@click.command()
@click.argument("service")
@config_option
@json_option
def command(service: str, config: Path, as_json: bool) -> None:
    """Run one service until it is stopped."""
    from wattherd.runtime.config import load_settings
    from wattherd.runtime.runner import serve

    def on_ready(urls: dict[str, str]) -> None:
        if as_json:
            print_json(urls)
        else:
            # This line ends up in containers' logs, so it leaves the token out.
            served = (url for name, url in urls.items() if name.endswith("_url"))
            click.echo(f"{service} is ready: {' '.join(served)}")

    serve(service, load_settings(config, role=service), on_ready)
