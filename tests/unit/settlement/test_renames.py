import json

import pytest

from wattherd.settlement.renames import Rename


@pytest.mark.parametrize("name", ["x", "area", "areas", "portfolio", "nodes"])
def test_only_the_named_kind_is_renamed_whatever_else_has_that_name(name):
    def record(area, portfolio):
        return {
            "portfolio": {"id": portfolio},
            "areas": {area: {"nodes": [{"id": area}, {"id": "row", "parent": area}]}},
            "chargers": {name: [{"area": area, "portfolio": portfolio}]},
            "sessions": [{"id": name, "user": name, "node": area}],
            "peak_kw": {area: 1.5},
        }

    before = json.dumps(record(name, name))
    for kind, expected in (("area", record("new", name)), ("portfolio", record(name, "new"))):
        assert json.loads(Rename(kind=kind, old=name, new="new").in_json(before)) == expected
