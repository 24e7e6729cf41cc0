"""Product code does not know that it is in a demo."""

import ast

import pytest

from tests.support import ROOT

BUILDS_THE_CLOCK = ROOT / "shared/wattherd/runtime/clock.py"
KINDS = {"SteppedClock", "FastClock", "WallClock", "LOCKSTEP"}


def tells_clocks_apart(source):
    """The lines that name a kind of clock, or read the kind from the settings."""

    def tells(node):
        match node:
            case ast.Attribute(attr="kind", value=owner):
                return ast.unparse(owner).endswith("clock")
            case ast.Compare():
                return any(getattr(each, "value", None) == "stepped" for each in ast.walk(node))
            case ast.Name(id=name) | ast.Attribute(attr=name) | ast.alias(name=name):
                return name in KINDS
        return False

    return [node.lineno for node in ast.walk(ast.parse(source)) if tells(node)]


def test_only_the_module_that_builds_the_clock_knows_its_kind():
    files = [path for top in ("shared", "services") for path in (ROOT / top).rglob("*.py")]
    assert [path for path in files if tells_clocks_apart(path.read_text())] == [BUILDS_THE_CLOCK]


@pytest.mark.parametrize(
    "source",
    [
        "from wattherd.runtime.clock import SteppedClock as Still",
        "isinstance(context.clock, clock.FastClock)",
        "context.settings.clock.kind == 'wall'",
        "kind in ('fast', 'stepped')",
    ],
)
def test_each_way_of_asking_is_noticed(source):
    assert tells_clocks_apart(source)
