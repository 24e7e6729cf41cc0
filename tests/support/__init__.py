"""What the tests share: fixtures, synthetic data, and harnesses."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
REAL_DATA = ROOT.parent / "shared" / "data"
