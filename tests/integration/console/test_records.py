"""What the console does with the database: conditional edits, erasure, and going on without it."""

import sqlite3
from contextlib import closing

import pytest

from wattherd.domain.audit import AuditEntry
from wattherd_console import guard

NEW = {"If-None-Match": "*"}


def listed(site, path, id):
    [item] = (each for each in site.get(path)["items"] if each["id"] == id)
    return item


def save(site, path, body, headers=None):
    reply = site.api.post(path, json=body, headers=headers)
    return reply.status_code, reply.json().get("detail", "")


def test_add_refuses_an_id_that_exists_and_an_update_still_works(site):
    under_fuse, moved = ({"charger": {"id": "c", "node": node}} for node in ("garage", "site"))
    assert save(site, "chargers", under_fuse, NEW)[0] == 200
    assert save(site, "chargers", moved, NEW) == (412, "charger 'c' exists already")
    assert listed(site, "chargers", "c")["charger"]["node"] == "garage"
    assert save(site, "chargers", moved)[0] == 200
    assert [save(site, "drivers", {"id": "d"}, NEW)[0] for _ in range(2)] == [200, 412]
    assert save(site, "drivers", listed(site, "drivers", "d") | {"name": "Di"})[0] == 200


@pytest.mark.parametrize(
    ("meanwhile", "fate"),
    [
        (lambda site: site.api.delete("drivers/d"), "removed"),
        (lambda site: site.api.post("drivers", json={"id": "d"}), "changed"),
    ],
)
def test_an_open_form_brings_back_no_person_and_no_tag(site, meanwhile, fate):
    site.post("drivers", id="d", name="Di", tags=["T9"])
    form = listed(site, "drivers", "d")
    assert meanwhile(site).is_success
    site.loop.step(300)
    status, cause = save(site, "drivers", form, {"If-Match": f'"{form["etag"]}"'})
    assert (status, f"was {fate} meanwhile" in cause) == (412, True)
    assert site.console.context.store.tags.get("T9") is None


def test_an_open_form_brings_back_no_charger(site):
    site.post("chargers", charger={"id": "c", "node": "garage"})
    form = listed(site, "chargers", "c")
    edit = {"charger": form["charger"] | {"max_kw": 7}}
    assert save(site, "chargers", edit, {"If-Match": form["etag"]})[0] == 200
    assert save(site, "chargers", edit, {"If-Match": form["etag"]})[0] == 412
    form = listed(site, "chargers", "c")
    site.api.delete("chargers/c?how=gone")
    assert save(site, "chargers", edit, {"If-Match": form["etag"]})[0] == 412
    assert "c" not in site.console.shared.fleet().chargers


def test_erasure_leaves_no_links_name_in_the_trail_even_a_revoked_ones(site):
    site.post("drivers", id="d", name="Di Quill", tags=["tag-a"])
    links = [site.issue(driver="d", name=name) for name in ("Quill’s phone", "Quill’s tablet")]
    for link in links:
        assert site.client(link["token"]).put("me/preferences", json={}).is_success
    site.api.delete(f"tokens/{links[0]['id']}")
    assert site.get("drivers/d/unbilled")["sessions"] == 0
    site.loop.step(10 * 3600)
    assert site.get("drivers/d/unbilled")["energy_kwh"] > 0
    assert site.api.delete("drivers/d").status_code == 204
    changes = site.get("changes")["items"]
    assert (len(changes), "Quill" in str(changes)) == (7, False)
    assert site.client(links[1]["token"]).get("me").status_code == 401


def test_a_bays_code_outlasts_an_erasure_without_the_owners_name(site):
    site.post("chargers", charger={"id": "c", "node": "garage"})
    site.post("drivers", id="d", name="Di Quill", bays=["c"])
    code = site.issue(charger="c", name="Quill’s bay")
    entry = AuditEntry(at=0, by="Quill’s bay", role="driver", token_id=code["id"], action="choose")
    site.console.context.store.records.audit.put([entry])
    assert site.api.delete("drivers/d").status_code == 204
    assert b"Quill" not in site.settings.servers.database_file.read_bytes()
    assert site.get("me", site.client(code["token"]))["name"] == "c"


def test_a_drivers_link_can_neither_evict_from_the_trail_nor_fill_the_disk(site):
    site.post("drivers", id="d")
    link, now = site.issue(driver="d"), site.loop.clock.now()
    entry = AuditEntry(at=now, by="d", role="driver", token_id=link["id"], action="choose")
    site.console.context.store.records.audit.put([entry] * (guard.DRIVER_CHANGES_AN_HOUR - 1))
    phone = site.client(link["token"])
    assert [phone.put("me/preferences", json={}).status_code for _ in range(2)] == [204, 429]
    oldest = site.get("changes", offset=guard.DRIVER_CHANGES_AN_HOUR + 1)["items"]
    assert [change["action"] for change in oldest] == ["save driver"]
    site.loop.step(600)
    refused = phone.put("me/preferences", json={})
    assert refused.headers["Retry-After"] == "3000" and "again in 50 min" in refused.text
    site.loop.step(3000)
    assert phone.put("me/preferences", json={}).status_code == 204


def test_without_the_database_the_api_says_so_and_the_steps_go_on(make_site, monkeypatch):
    monkeypatch.setattr("wattherd.storage.sql.database.LOCK_WAIT_S", 0)
    site = make_site()
    in_order = site.console.context.registry.get_sample_value
    with closing(sqlite3.connect(site.settings.servers.database_file)) as other:
        other.execute("BEGIN EXCLUSIVE")
        before = len(site.loop.published)
        site.loop.step(3000)
        assert any(m.topic.endswith("/command") for m in site.loop.published[before:])
        reply = site.api.get("sessions")
        assert (reply.status_code, reply.json()["detail"]) == (503, "the database cannot be used")
        assert site.api.get(f"{site.url}/").headers["Refresh"] == "5"
        assert (site.api.get("health").status_code, in_order("wattherd_records_in_order")) == (
            503,
            0,
        )
    assert site.get("sessions")["total"] == 2
