"""The API and the command line call the same use cases."""

import pytest

from tests.support.console_site import LEAVES, START
from wattherd.runtime.config import write_settings
from wattherd.settlement.statement import DayTotals, IntervalLine, SessionLine


@pytest.mark.parametrize("seconds", [3600, LEAVES - START + 3600])
def test_both_export_the_same_files_with_every_column(site, cli, redis_url, tmp_path, seconds):
    site.post(f"{site.path('a')}/boost")
    site.loop.run(seconds, 1800)
    now = {"clock": site.settings.clock.model_copy(update={"start": site.loop.clock.now()})}
    servers = site.settings.servers.model_copy(update={"redis_url": redis_url})
    write_settings(site.settings.model_copy(update=now | {"servers": servers}), tmp_path / "w.toml")
    assert cli("settlement", "--config", tmp_path / "w.toml", "--out", tmp_path).exit_code == 0
    for name, line in (("days", DayTotals), ("intervals", IntervalLine), ("sessions", SessionLine)):
        text = site.api.get(f"settlement/{name}.csv").text
        assert text == (tmp_path / f"{name}.csv").read_text() and text.count("\n") > 1
        columns = {*line.model_fields, "currency"} - {"peak_kw", "peak_at", "base_peak_kw"}
        assert set(text.partition("\n")[0].split(",")) == columns


def test_a_use_cases_change_is_recorded_once_with_its_request(site):
    charger = {"id": "new", "node": "garage"}
    password = site.post("chargers", charger=charger, security_profile=1)["password"]
    site.post("drivers", id="flat-1")
    issued = site.issue(driver="flat-1")
    for path in (f"tokens/{issued['id']}", "chargers/new?how=gone"):
        assert site.api.delete(path).status_code == 204
    changes = site.get("changes")["items"][::-1]
    assert [(change["action"], change["path"].removeprefix("/api/v1/")) for change in changes] == [
        ("admit charger", "chargers"),
        ("save driver", "drivers"),
        ("create token", "tokens"),
        ("revoke token", f"tokens/{issued['id']}"),
        ("remove charger", "chargers/new?how=gone"),
    ]
    [first] = site.get("tokens")["items"]
    assert {(c["by"], c["role"], c["token_id"]) for c in changes} == {
        ("first operator", "operator", first["id"])
    }
    assert changes[0]["body"].items() >= {"charger": charger, "security_profile": 1}.items()
    assert password not in str(changes) and issued["token"] not in str(changes)


def test_a_declared_charger_that_is_gone_loses_its_login_and_keeps_its_place(site):
    site.post("chargers", charger={"id": "a", "node": "garage"}, security_profile=1)
    site.says("a", "event", id="end", type="ended", session="s1")
    assert site.api.delete("chargers/a", params={"how": "gone"}).status_code == 204
    assert site.console.context.store.credentials.get("a") is None
    assert site.get("chargers")["total"] == 2
    assert site.api.delete("chargers/none").json() == {"detail": "there is no charger 'none'"}
