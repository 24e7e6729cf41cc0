"""The one command that shows a simulated fleet."""

import re

import httpx
import pytest

from tests.support.compose import compose_stack
from tests.support.servers import wait_for


@pytest.mark.timeout(900)
def test_it_prints_a_link_to_a_console_with_chargers_and_prices(tmp_path):
    with compose_stack(tmp_path, "infra/demo.env") as stack:
        printed = stack("run", "--rm", "--build", "demo")
        origin, token = re.search(r"(http://localhost:\d+)/#(\S+)", printed).groups()
        headers = {"Authorization": f"Bearer {token}"}
        with httpx.Client(base_url=f"{origin}/api/v1", headers=headers, trust_env=False) as console:
            wait_for(lambda: console.get("chargers?state=trouble").json()["total"] == 0)
            assert console.get("chargers").json()["total"] == 48
            wait_for(lambda: console.get("overview").json()["price_per_mwh"] is not None)
