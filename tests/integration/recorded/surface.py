"""The public surface as it stands. Each function yields one part of it, a fact to a line."""

import inspect
import json
import re
from functools import reduce
from typing import get_args

import click
from pydantic import BaseModel
from pydantic_core import to_jsonable_python

import wattherd.planning
from tests.integration.recorded.runs import COMMANDS, leaves, run
from tests.support import ROOT
from wattherd.cli.main import main
from wattherd.domain.settings import Settings
from wattherd.domain.time import HOUR, Slots
from wattherd.messaging.access import access_list
from wattherd.planning.contracts import contract_restraint
from wattherd_console.app import make_app

DOCS = ROOT / "docs"
INTERNAL_TOPICS = ("/changed", "/sessions", "/limits", "/cars")
NOT_CALLED_BY_USERS = ("Plan", "Cars", "Batteries", "Restraint", "SolverError", "TimeLimitError")


def commands(command=main, path="wattherd"):
    yield path
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    for parameter in command.params:
        names = parameter.opts + parameter.secondary_opts
        if parameter in arguments:
            names = [f"<argument {arguments.index(parameter) + 1}>"]
        default = parameter.to_info_dict()["default"]
        for name in names:
            yield f"{path} {name}"
            yield from (f"{path} {name} takes {x}" for x in getattr(parameter.type, "choices", ()))
            if parameter.multiple or parameter.nargs == -1:
                yield f"{path} {name} repeats"
            if default not in (None, (), "") and default is not False:
                yield f"{path} {name} = {default}"
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from commands(command.get_command(context, name), f"{path} {name}")


def _fields(schema, document, path="", within=()):
    """The fields of a JSON schema and their choices, whatever its classes are called."""
    if (reference := schema.get("$ref")) and reference not in within:
        target = reduce(dict.get, reference.split("/")[1:], document)
        yield from _fields(target, document, path, (*within, reference))
    choices = [schema["const"]] if "const" in schema else schema.get("enum", ())
    yield from (f"{path} takes {choice}" for choice in choices)
    parts = [(path, each) for key in ("anyOf", "oneOf", "allOf") for each in schema.get(key, ())]
    parts += [(f"{path}[]", each) for each in (schema.get("items"), *schema.get("prefixItems", ()))]
    parts.append((f"{path}.*", schema.get("additionalProperties")))
    for name, field in schema.get("properties", {}).items():
        parts.append((f"{path}.{name}".lstrip("."), field))
        yield parts[-1][0]
    for inner, part in parts:
        if isinstance(part, dict):
            yield from _fields(part, document, inner, within)


def _tables(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for each in get_args(annotation):
        yield from _tables(each)


def _defaults(model, prefix="", given=None):
    for name, field in model.model_fields.items():
        key = prefix + (field.alias or name)
        value = getattr(given, name) if given else field.get_default(call_default_factory=True)
        if given or not field.is_required():
            plain = leaves(to_jsonable_python(value), key)
            yield from (f"{path} = {json.dumps(leaf)}" for path, leaf in plain)
        for table in _tables(field.annotation):
            if not isinstance(value, BaseModel):
                yield from _defaults(table, key + ("[]." if isinstance(value, tuple) else "."))
            else:
                yield from _defaults(table, f"{key}.", value)


def config():
    schema = Settings.model_json_schema()
    facts = (*_fields(schema, schema), *_defaults(Settings))
    # [clock] is internal, and the default portfolio only repeats the defaults of any portfolio.
    return (fact for fact in facts if not re.match(r"clock\b|portfolios\[0]", fact))


def routes():
    spec = make_app(None).openapi()
    for path, methods in spec["paths"].items():
        for method, operation in methods.items() if path.startswith("/api/v1/") else ():
            yield (route := f"{method.upper()} {path}")
            for each in operation.get("parameters", ()):
                yield f"{route} {each['in']} {each['name']}"
                yield from _fields(each["schema"], spec, f"{route} {each['in']} {each['name']}")
            # FastAPI describes a 422 of its own, which the console never sends.
            parts = {code: x for code, x in operation["responses"].items() if code != "422"}
            yield from (f"{route} {code}" for code in parts)
            for part, body in (parts | {"body": operation.get("requestBody", {})}).items():
                for content in body.get("content", {}).values():
                    yield from (f"{route} {part} {x}" for x in _fields(content["schema"], spec))


def metrics():
    """From the docs, which another test holds equal to the services and the rules."""
    page = (DOCS / "reference/metrics.md").read_text(encoding="utf-8").replace("`", "")
    for name, kind, labels in re.findall(r"^\| (wattherd_\w+) \| (\w+) \|(.*?)\|", page, re.M):
        yield f"{name} {kind}"
        yield from (f"{name} label {label}" for label in re.findall(r"\w+", labels))
    yield from re.findall(r"^\| (\w+:wattherd_\S+) \|", page, re.M)


def topics():
    """From the broker's access list, without which a message is not delivered."""
    granted = re.findall(r"^topic \w+ (\S+/\+/\S+)$", access_list(Settings()), re.M)
    return (topic for topic in granted if not topic.endswith(INTERNAL_TOPICS))


def payloads():
    """From the published schemas, which another test holds equal to the code."""
    for file in (DOCS / "schemas").glob("*.json"):
        schema = json.loads(file.read_text(encoding="utf-8"))
        yield from (f"{file.stem} {fact}" for fact in _fields(schema, schema))


def python():
    yield f"HOUR = {HOUR}"
    named = {name: getattr(wattherd.planning, name) for name in wattherd.planning.__all__}
    named |= {"Slots": Slots, "contract_restraint": contract_restraint}
    for name, thing in tuple(named.items()):
        if inspect.isclass(thing) and not issubclass(thing, Exception):
            members = {*dir(thing), *getattr(thing, "__dataclass_fields__", ())}
            named |= {f"{name}.{x}": getattr(thing, x, None) for x in members if x[0] != "_"}
    # What the page does not name is internal.
    page = (DOCS / "reference/python.md").read_text(encoding="utf-8")
    code = re.findall(r"```python.*?```|`[^`\n]+`", page, re.S)
    shown = set(re.findall(r"\w+", " ".join(code)))
    for name, thing in named.items():
        if set(name.split(".")) <= shown:
            yield name
            if callable(thing) and name not in NOT_CALLED_BY_USERS:
                for place, each in enumerate(inspect.signature(thing).parameters.values(), 1):
                    placed = each.default is each.empty and each.kind is not each.KEYWORD_ONLY
                    yield f"{name}({each.name})" + f" is argument {place}" * placed


def outputs():
    for name, line in COMMANDS.items():
        (printed, headers), command = run(name), line.split()[0]
        for path, _ in leaves(printed):
            # The keys under an area's `fallback_kw` are the input's names.
            keys = re.sub(r"\[\d+]|(?<=fallback_kw)\..*", "", path).split(".")
            yield from (f"{command} --json {'.'.join(keys[: n + 1])}" for n in range(len(keys)))
        for file, header in headers.items():
            columns = re.sub(r" \(weight .*?\)", "", header).split(",")
            yield from (f"{command} {file} column {n:02} {x}" for n, x in enumerate(columns, 1))


PARTS = (commands, config, routes, metrics, topics, payloads, python, outputs)
