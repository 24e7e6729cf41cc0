import json
import os
import subprocess
import sys

import pytest

from tests.support import ROOT


@pytest.mark.timeout(900)
def test_the_wheel_runs_the_demo_outside_the_checkout(tmp_path):
    """Its dependencies come from this environment; the package itself comes from the wheel."""
    site = tmp_path / "site"
    install = ["pip", "install", "--quiet", "--no-deps", "--target", site, ROOT]
    subprocess.run([sys.executable, "-m", *install], check=True, capture_output=True)
    for source in (*ROOT.glob("shared/*"), *ROOT.glob("services/*")):
        files = (p for p in source.rglob("*") if p.is_file() and "__pycache__" not in p.parts)
        assert [p for p in files if not (site / p.relative_to(source.parent)).exists()] == []

    def run(*args):
        environment = os.environ | {"PYTHONPATH": str(site)}
        done = subprocess.run(
            [sys.executable, *args], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    assert run("-c", "import wattherd; print(wattherd.__file__)").startswith(str(site))
    result = json.loads(run(site / "bin" / "wattherd", "demo", "--cars", "10", "--json"))
    assert (result["sessions"], result["limit_exceeded_kwh"]) == (10, 0)
    assert result["cost"] / result["delivered_kwh"] < result["direct_cost"] / result["direct_kwh"]
    assert "Load against the limit" in (tmp_path / "wattherd-demo.html").read_text()
