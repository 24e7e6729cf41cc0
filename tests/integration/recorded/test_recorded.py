"""The public surface and some results, against their record.

To record anew: `python -m tests.integration.recorded.record`.
"""

import json
from pathlib import Path

import pytest

from tests.integration.recorded.runs import SCORED, figures
from tests.integration.recorded.surface import PARTS

HERE = Path(__file__).parent


@pytest.mark.parametrize("part", PARTS)
def test_nothing_has_left_the_public_surface(part):
    recorded = (HERE / "surface" / f"{part.__name__}.txt").read_text(encoding="utf-8").splitlines()
    assert recorded
    gone = sorted(set(recorded) - set(part()))
    assert not gone, "removed or changed:\n" + "\n".join(gone)


@pytest.mark.parametrize("name", SCORED)
def test_the_results_are_as_recorded(name):
    recorded, found = json.loads((HERE / "results.json").read_text())[name], figures(name)
    # Another CPU sums in another order, and solvers stop within 1e-7 or so; a changed decision
    # moves far more than 1e-4. The absolute part lets a bid's volume round to the next Wh.
    changed = [
        f"{path}: was {was}, is {found.get(path)}"
        for path, was in recorded.items()
        if found.get(path) != pytest.approx(was, rel=1e-4, abs=1.5e-3)
    ]
    assert recorded and not changed, "\n".join(changed)
