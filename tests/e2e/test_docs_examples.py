"""The docs' examples, run as a reader would run them.

`<!-- not run: reason -->` on the line before a shell example exempts it, and a block with
`title="name"` is saved as that file first.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
import tomllib
from pathlib import Path
from typing import NamedTuple

import click
import pytest

from tests.support import DOCS, ROOT
from tests.support.servers import wait_for
from wattherd.cli.main import main
from wattherd.domain.settings import Settings

OPERATOR = "docs/tutorials/operator.md"
FENCE = re.compile(
    r'^(?: *<!-- not run: (.+?) -->\n)?( *)```(\w+)(?: title="(.+?)")?\n((?s:.*?))^\2```$', re.M
)


class Example(NamedTuple):
    page: str
    language: str
    code: str
    title: str
    not_run: str


EXAMPLES = [
    Example(str(page.relative_to(ROOT)), language, textwrap.dedent(code), title, not_run)
    for page in (ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md")))
    for not_run, _, language, title, code in FENCE.findall(page.read_text(encoding="utf-8"))
]
SCRIPTED = sorted({each.page for each in EXAMPLES if each.language == "sh" and not each.not_run})


def examples(language, keep=lambda example: True):
    chosen = [each for each in EXAMPLES if each.language == language and keep(each)]
    assert chosen
    return pytest.mark.parametrize("example", chosen, ids=lambda each: each.page)


def script(page):
    return "".join(
        f"cat > {each.title} <<'END'\n{each.code}END\n" if each.title else each.code
        for each in EXAMPLES
        if each.page == page and (each.title or (each.language == "sh" and not each.not_run))
    )


def run(commands, folder, **variables):
    """What the commands print. A reader's own variables could name a real site."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("WATTHERD_")}
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment |= {"PATH": path, "no_proxy": "127.0.0.1", **variables}
    done = subprocess.run(
        ["bash", "-euxc", commands], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


@pytest.fixture(scope="module")
def garage(up, tmp_path_factory):
    """The operator's tutorial, followed to its end and left running for the other pages."""
    clone = tmp_path_factory.mktemp("clone")
    shutil.copytree(ROOT / "examples", clone / "examples")
    config = clone / "examples" / "garage" / "wattherd.toml"
    config.write_text(config.read_text().replace("port = 9000", "port = 0"))
    before, after = script(OPERATOR).split("wattherd up\n")
    printed = run(before, clone)
    folder = clone / "my-garage"
    (folder / "examples").symlink_to(clone / "examples")
    with up("--config", folder / "wattherd.toml", log=clone / "log") as system:
        wait_for(lambda: "Simulated" in run("wattherd chargers list", folder))
        yield system | {"folder": folder, "printed": printed + run(after, folder)}


def test_the_operators_tutorial_gives_what_it_says(garage):
    assert "17.2 kW" in garage["printed"] and "Accounts: 60 added" in garage["printed"]
    assert f"{garage['api_url']}/#" in garage["printed"]
    assert list(garage["folder"].glob("bills/*-draft/accounting.csv"))


@pytest.mark.parametrize("page", [page for page in SCRIPTED if page != OPERATOR])
def test_a_pages_commands_succeed(page, garage):
    assert run(script(page), garage["folder"], TOKEN=garage["token"], API_URL=garage["api_url"])


@examples("sh", lambda each: each.not_run and re.search(r"(?m)^wattherd | wattherd \w", each.code))
def test_commands_that_are_not_run_have_real_flags(example):
    lines = example.code.replace("\\\n", "")
    calls = re.findall(r"(?:^|console )wattherd (.*)", lines, re.M)
    assert calls
    for call in calls:
        command, words = main, shlex.split(call, comments=True)
        while isinstance(command, click.Group):
            command = command.get_command(None, words.pop(0))
        flags = {flag for option in command.params for flag in option.opts}
        assert {word for word in words if word.startswith("--")} <= flags


@examples("toml")
def test_a_toml_example_is_a_valid_config(example):
    assert Settings.model_validate(tomllib.loads(example.code)).model_fields_set


@examples("json")
def test_a_json_example_is_well_formed(example):
    assert json.loads(example.code)


@examples("python", lambda each: each.page.startswith("docs"))
def test_a_python_example_prints_what_its_comments_say(example, capsys):
    exec(example.code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*  # (.*)", example.code)
