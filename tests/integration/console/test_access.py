import json
import logging
import re
import ssl
import stat

import httpx
import pytest
import trustme
from prometheus_client import generate_latest

from tests.support.console_site import LEAVES, START, serving
from tests.support.mutation import mutated, seeds
from wattherd.domain.errors import InputError
from wattherd.domain.settings import Settings
from wattherd.domain.settings.servers import ServerSettings
from wattherd.domain.time import to_iso
from wattherd.domain.tokens import digest
from wattherd.runtime import throttle
from wattherd.storage.redis.connection import connect
from wattherd.storage.sql.database import Database
from wattherd.storage.sql.tokens import SqlTokens
from wattherd_console.service import Console


def routes(site):
    paths = site.get("openapi.json")["paths"]
    return [
        (method.upper(), site.url + re.sub(r"\{\w+\}", "x", path))
        for path, methods in paths.items()
        for method in methods
    ]


def test_each_token_opens_only_its_part_and_none_opens_only_health(site):
    every, reader = routes(site), site.client(site.issue("read-only")["token"])
    assert len(every) > 30
    nobody, wrong, driver = site.client(), site.client("wh_wrong"), site.driver(charger="a")
    pages = ["/", "/driver", "/static/driver.js", "/api/v1/openapi.json", "/docs", "/nothing"]
    for method, url in (*every, *(("GET", site.url + page) for page in pages)):
        assert nobody.request(method, url).status_code == 401, url
    assert wrong.get("sessions").status_code == 401
    for method, url in every:
        for_drivers = re.search("/v1/me(/|$)", url)
        assert (site.api if for_drivers else driver).request(method, url).status_code == 403, url
        if method != "GET":
            assert reader.request(method, url).status_code == 403, url
    assert site.get("sessions", reader)["total"] == 2
    assert site.get("health", nobody) == site.get(f"{site.url}/health", nobody)


def test_the_cookie_opens_the_pages_but_not_the_api(site):
    browser = site.client()
    reply = browser.post("pass", headers=site.api.headers)
    assert "httponly" in reply.headers["set-cookie"].lower()
    assert site.token not in reply.headers["set-cookie"]
    page = browser.get(f"{site.url}/")
    assert page.status_code == 200
    assert "default-src 'self'" in page.headers["content-security-policy"]
    assert browser.get(f"{site.url}/static/service.py").status_code == 404
    assert browser.get("sessions").status_code == 401
    assert browser.post(f"{site.path('a')}/stop").status_code == 401
    assert site.client(digest(site.token)).get("sessions").status_code == 401


def test_changes_bear_their_makers_name_and_no_token_is_stored_or_logged(site, caplog):
    caplog.set_level(logging.INFO)
    issued = site.issue("operator", name="night shift")
    shift = site.client(issued["token"])
    site.post(f"{site.path('a')}/boost", shift)
    site.post("drivers", shift, id="flat-1", name="Private Name")
    assert shift.post("sessions/none/boost").status_code == 404
    changes = site.get("changes")["items"]
    assert [(c["by"], c["action"]) for c in changes] == [
        ("night shift", "save driver"),
        ("night shift", "boost session"),
        ("first operator", "create token"),
    ]
    assert "Private Name" not in str(changes)

    stored = site.settings.servers.database_file.read_bytes()
    metrics = generate_latest(site.console.context.registry)
    seen = str([stored, [vars(record) for record in caplog.records], metrics, site.get("tokens")])
    assert digest(site.token) in seen
    assert site.token not in seen and issued["token"] not in seen

    assert shift.delete(f"tokens/{issued['id']}").status_code == 409
    assert site.api.delete(f"tokens/{issued['id']}").status_code == 204
    assert shift.get("sessions").status_code == 401


def test_the_first_token_is_private_outlives_the_database_and_stays_revoked(tmp_path):
    def tokens_in(folder):
        return SqlTokens(Database(ServerSettings(state_dir=tmp_path / folder)))

    first = tokens_in("lost").first(tmp_path, 0)
    for private in (tmp_path / "console-token", tmp_path / "lost" / "records.sqlite"):
        assert stat.S_IMODE(private.stat().st_mode) == 0o600
    tokens = tokens_in("second")
    assert tokens.first(tmp_path, 0) == first
    tokens.revoke(tokens.find(digest(first)).id)
    assert (tokens.first(tmp_path, 0), tokens.all()) == (None, [])
    assert tokens_in("third").first(tmp_path, 0) not in (None, first)


def test_bad_requests_are_refused_with_their_cause(site):
    def refused(method, path, **given):
        reply = site.api.request(method, path, **given)
        return reply.status_code, reply.json()["detail"]

    as_json = {"headers": {"Content-Type": "application/json"}}
    limit = {"node": "garage", "end": "2026-01-16T00:00:00Z", "limit_kw": 5}
    assert refused("POST", "limits", content=b" " * 300_000)[0] == 413
    assert refused("POST", "limits", content=b"{", **as_json)[0] == 422
    assert refused("POST", "tokens", content=b'{"name": "\\ud800"}', **as_json)[0] == 422
    assert refused("POST", "limits", json=limit | {"node": "x"}) == (404, "there is no node 'x'")
    assert "did you mean 'start'" in refused("POST", "limits", json=limit | {"strat": 1})[1]
    assert "no zone" in refused("POST", "limits", json=limit | {"end": "2026-01-16T00:00"})[1]
    late = limit | {"start": "2026-01-17T00:00:00Z"}
    assert refused("POST", "limits", json=late) == (422, "end must be after start")
    assert "limit" in refused("GET", "sessions?limit=5000")[1]
    assert refused("GET", "overview?area=x")[0] == refused("GET", "nodes?portfolio=x")[0] == 404
    assert "names one driver" in refused("POST", "tokens", json={"name": "x", "role": "driver"})[1]
    assert not site.get("changes")["items"]


def test_damaged_bodies_are_taken_or_refused_and_fail_nothing(site):
    site.post("drivers", id="flat-1", tags=["tag-a"])
    driver, mine = site.driver(driver="flat-1"), f"me/{site.path('a')}"
    span = {"start": to_iso(START), "end": to_iso(LEAVES)}
    calls = [
        (site.api.post, "limits", span | {"id": "l", "node": "garage", "limit_kw": 5}),
        (site.api.post, "chargers", {"charger": {"id": "n", "node": "site", "max_kw": 11}}),
        (site.api.post, "drivers", {"id": "d", "since": "2026-01-01", "tags": ["T"]}),
        (site.api.post, "tokens", {"name": "n", "role": "driver", "charger": "a", "connector": 1}),
        (driver.put, "me/preferences", {"choice": "red", "energy_kwh": 5, "leaves_at": "07:00"}),
        (driver.post, f"{mine}/need", {"energy_kwh": 5, "departure": span["end"]}),
        (driver.patch, f"{mine}/car", {"battery_kwh": 60, "soc": 0.5, "strike_price_per_mwh": 3}),
    ]
    statuses = set()
    for random in seeds(4):
        for send, path, body in calls:
            text = json.dumps(mutated(random, body))
            reply = send(path, content=text, headers={"Content-Type": "application/json"})
            assert reply.status_code < 500, (path, text)
            statuses.add(reply.status_code // 100)
    assert statuses == {2, 4}
    site.loop.step(300)
    assert site.get("overview")["cars"] == 2


def test_it_serves_https_and_says_when_its_store_is_away(make_context, tmp_path, monkeypatch):
    authority, trust = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(trust)
    pem = tmp_path / "console.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)

    def console(path):
        tls = {"certificate": path, "key": path}
        return Console(make_context(Settings(servers={"state_dir": tmp_path}, console=tls)))

    running = console(pem)
    with (
        serving(running) as urls,
        httpx.Client(base_url=urls["api_url"], verify=trust, trust_env=False) as client,
    ):
        assert urls["api_url"].startswith("https://")
        client.headers["Authorization"] = f"Bearer {urls['token']}"
        assert client.get("/api/v1/sessions").json() == {
            "items": [],
            "total": 0,
            "next_offset": None,
        }
        assert client.get("/api/v1/overview").json()["cars"] == 0
        assert "secure" in client.post("/api/v1/pass").headers["set-cookie"].lower()
        nowhere = connect(f"unix://{tmp_path}/no-store").connection_pool
        monkeypatch.setattr(running.shared.store._redis, "connection_pool", nowhere)
        assert client.get("/health").status_code == 503
        assert client.get("/api/v1/sessions").status_code == 503
        monkeypatch.undo()
    with pytest.raises(InputError, match="certificate"), serving(console(tmp_path / "none.pem")):
        pass


def test_an_empty_webhook_secret_is_refused(make_context, tmp_path):
    (tmp_path / "secret").write_text("\n")
    with pytest.raises(InputError, match="secret: it is empty"):
        Console(make_context(Settings(console={"webhook_secret_file": tmp_path / "secret"})))


def test_the_tokens_command(redis, redis_url, tmp_path, cli, cli_json):
    config, code = tmp_path / "wattherd.toml", tmp_path / "bay.svg"
    config.write_text(
        f'[servers]\nredis_url = "{redis_url}"\n[console]\npublic_url = "https://ev.example/x/"\n'
        '[[chargers]]\nid = "bay"\nnode = "default"\n'
    )
    made = cli_json("tokens", "create", "Bay", "--charger", "bay", "--qr", code, "--config", config)
    assert made["link"] == f"https://ev.example/x/driver#{made['token']}"
    assert "<svg" in code.read_text()
    assert SqlTokens(Database(ServerSettings())).find(digest(made["token"])).connector == 1
    for wrong in (
        ["--charger", "none"],
        ["--driver", "none"],
        ["--qr", code],
        ["--role", "driver"],
    ):
        assert cli("tokens", "create", "x", *wrong, "--config", config).exit_code == 2
    listed = cli("tokens", "list", "--config", config).stdout
    assert made["id"] in listed and made["token"] not in listed
    cli_json("tokens", "revoke", made["id"], "--config", config)
    assert cli_json("tokens", "list", "--config", config) == {"tokens": []}


def test_wrong_tokens_are_slowed_and_a_right_one_from_there_is_not(site, monkeypatch, caplog):
    monkeypatch.setattr(throttle, "HOLD_S", 0.1)
    caplog.set_level(logging.INFO, "wattherd")
    wrong = site.client("wh_wrong")
    replies = [wrong.get("sessions") for _ in range(13)]
    assert [reply.status_code for reply in replies] == [401] * 10 + [429] * 3
    assert replies[-1].headers["Retry-After"] == "10"
    assert replies[-1].elapsed.total_seconds() >= 0.1
    assert site.get("sessions")["total"] == 2
    assert "Sign in" in wrong.get(f"{site.url}/").text
    assert caplog.messages.count("refused a token") == 10
    assert "wh_wrong" not in str([vars(record) for record in caplog.records])
