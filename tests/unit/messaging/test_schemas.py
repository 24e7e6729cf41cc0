import json
import re

import jsonschema
import pytest

from tests.support import DOCS
from wattherd.messaging.schemas import PUBLISHED, schema_text


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_published_schemas_are_current(name):
    assert (DOCS / "schemas" / f"{name}.json").read_text(encoding="utf-8") == schema_text(name)


def test_the_examples_in_the_docs_are_valid():
    examples = re.findall(r"```json\n(.*?)```", (DOCS / "reference/mqtt.md").read_text(), re.S)
    kinds = ("event", "event", "telemetry", "status", "command", "ack", "limit")
    for kind, example in zip(kinds, examples, strict=True):
        jsonschema.validate(json.loads(example), json.loads(schema_text(kind)))
        assert PUBLISHED[kind].model_validate_json(example).model_fields_set == set(
            json.loads(example)
        )
