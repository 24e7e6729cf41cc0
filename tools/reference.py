"""A MkDocs hook that fills in the config and API reference from the code."""

import json
from collections.abc import Iterator
from typing import Any

import click

from wattherd.domain.model import Strict

# Set here, before any model is defined, since reading docstrings slows every command's start.
Strict.model_config["use_attribute_docstrings"] = True

Schema = dict[str, Any]

INTERNAL_KEYS = {"clock", "waits_for_drill"}
BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}


def on_config(_: Any) -> None:
    from wattherd.cli.main import main

    # mkdocs-click takes a command's own name, and ours are named by their modules.
    context = click.Context(main)
    for name in main.list_commands(context):
        main.get_command(context, name).name = name


def on_page_markdown(markdown: str, **_: Any) -> str:
    for name, lines in (("configuration", configuration), ("api", api)):
        if (marker := f"<!-- generated: {name} -->") in markdown:
            markdown = markdown.replace(marker, "\n".join(lines()))
    return markdown


def configuration() -> Iterator[str]:
    from wattherd.domain.settings import Settings

    schema = Settings.model_json_schema()
    shown: dict[str, str] = {}

    def section(model: Schema, path: str) -> Iterator[str]:
        fields = {k: v for k, v in model["properties"].items() if k not in INTERNAL_KEYS}
        tables = {key: name for key, field in fields.items() if (name := _model_in(field))}
        plain = {key: field for key, field in fields.items() if key not in tables}
        yield from _table("Key", plain, model.get("required", ()))
        for key, name in sorted(tables.items()):
            title = f"[[{path}{key}]]" if "items" in fields[key] else f"[{path}{key}]"
            yield f"\n{'###' if path else '##'} `{title}`\n\n{_meaning(fields[key])}\n"
            if shown.setdefault(name, title) == title:
                yield from section(schema["$defs"][name], f"{path}{key}.")
            else:
                yield f"It has the keys of `{shown[name]}`."

    yield "## Top level\n"
    yield from section(schema, "")


def api() -> Iterator[str]:
    from wattherd_console.app import make_app

    spec = make_app(None).openapi()
    by_tag: dict[str, list[tuple[str, Schema]]] = {}
    for path, methods in spec["paths"].items():
        for method, route in methods.items():
            title = f"{method.upper()} {path.removeprefix('/api/v1')}"
            by_tag.setdefault(route["tags"][0], []).append((title, route))
    for tag, routes in by_tag.items():
        yield f"\n## Routes: {tag}"
        for title, route in routes:
            yield f"\n### `{title}`\n\n{route['summary'].capitalize()}. {_meaning(route)}\n"
            yield from _route(route)
    yield "\n## Schemas"
    for name, model in spec["components"]["schemas"].items():
        # FastAPI describes a 422 of its own, which the console never sends.
        if not name.endswith("ValidationError"):
            yield f"\n#### `{name}` {{#schema-{name}}}\n\n{_meaning(model)}\n"
            yield from _table("Field", model["properties"], model.get("required", ()))


def _route(route: Schema) -> Iterator[str]:
    given = route.get("parameters", ())
    if shown := {
        x["name"]: x["schema"] for x in given if x["in"] != "path" or "enum" in x["schema"]
    }:
        yield from _table("Parameter", shown, [x["name"] for x in given if x["required"]])
    parts = {"Body": route.get("requestBody")}
    parts |= {f"Returns {code}": x for code, x in route["responses"].items() if code != "422"}
    for label, part in parts.items():
        if part:
            content = part.get("content", {}).items()
            kinds = ", ".join(_type(body["schema"]) or media for media, body in content)
            yield f"\n{label}: {kinds or 'no content'}."


def _table(heading: str, fields: dict[str, Schema], required: Any) -> Iterator[str]:
    yield f"| {heading} | Type | Default | Meaning |\n|---|---|---|---|"
    for key, field in fields.items():
        value = field.get("default")
        default = "" if value in (None, "", []) else f"`{json.dumps(value)}`"
        cells = f"`{key}`", _type(field), "required" if key in required else default
        yield f"| {' | '.join(cells)} | {_meaning(field)} |"


def _meaning(schema: Schema) -> str:
    return " ".join(schema.get("description", "").split())


def _model_in(field: Schema) -> str | None:
    choices = field.get("anyOf", [field.get("items", field)])
    return next((each["$ref"].rpartition("/")[2] for each in choices if "$ref" in each), None)


def _type(field: Schema) -> str:
    if "anyOf" in field:
        return " or ".join(_type(each) for each in field["anyOf"] if each.get("type") != "null")
    if "items" in field:
        return f"list of {_type(field['items'])}"
    if name := _model_in(field):
        return f"[{name}](#schema-{name})"
    if "enum" in field or "const" in field:
        return ", ".join(f"`{each}`" for each in field.get("enum") or [field["const"]])
    bounds = (f"{sign}&nbsp;{field[key]:.10g}" for key, sign in BOUNDS.items() if key in field)
    return f"{field.get('format', field.get('type', ''))} {', '.join(bounds)}".strip()
