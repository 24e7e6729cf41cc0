"""Records the public surface and the results anew:

    python -m tests.integration.recorded.record

Run it to take in additions, or after a change in results that is meant, and read the diff.
A line that leaves `surface/` breaks a promise of docs/architecture.md.
"""

import json
from pathlib import Path

from tests.integration.recorded.runs import SCORED, figures
from tests.integration.recorded.surface import PARTS

HERE = Path(__file__).parent

if __name__ == "__main__":
    for part in PARTS:
        text = "".join(f"{fact}\n" for fact in sorted(set(part())))
        (HERE / "surface" / f"{part.__name__}.txt").write_text(text, encoding="utf-8")
    results = {name: {key: round(x, 6) for key, x in figures(name).items()} for name in SCORED}
    (HERE / "results.json").write_text(json.dumps(results, indent=1) + "\n")
