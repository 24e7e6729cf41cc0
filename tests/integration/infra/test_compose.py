"""What can be checked of the deployment without a Docker engine."""

import json
import os
import runpy
import subprocess
from collections import defaultdict

import pytest
import yaml

from tests.support import ROOT
from tests.support.servers import tool
from wattherd.domain.errors import SetupError
from wattherd.domain.settings import Settings
from wattherd.local.programs import find_program
from wattherd.local.servers import MOSQUITTO_TUNING
from wattherd.runtime.config import load_settings
from wattherd.runtime.secrets import Secrets
from wattherd.runtime.service import service_names

HAND_OUT = runpy.run_path(str(ROOT / "infra" / "hand_out.py"))


def run(program, *args):
    done = subprocess.run([program, *args], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def services():
    arguments = ("--profile", "*", "config", "--format", "json")
    try:
        compose = find_program("docker-compose")
    except SetupError as error:
        pytest.skip(str(error))
    return json.loads(run(compose, *arguments))["services"]


def test_compose_runs_every_service_with_a_health_check(services):
    assert {"mosquitto", "redis", "prometheus"} <= services.keys()
    unchecked = {name for name, service in services.items() if "healthcheck" not in service}
    assert unchecked == {"secrets", "backup", "restore"}
    ports = load_settings(ROOT / "infra" / "wattherd.toml").servers.metrics_ports
    config = yaml.safe_load((ROOT / "infra" / "prometheus" / "prometheus.yml").read_text())
    [found] = config["scrape_configs"][0]["dns_sd_configs"]
    scraped = [f"{name}:{found['port']}" for name in found["names"]]
    for name in service_names():
        assert services[name]["command"] == ["run", name]
        assert f":{ports[name]}/health" in services[name]["healthcheck"]["test"][-1]
        assert f"{name}:{ports[name]}" in scraped or name == "simulator"


def test_compose_publishes_only_what_chargers_and_operators_need(services):
    public = {
        name
        for name, service in services.items()
        for port in service.get("ports", ())
        if port.get("host_ip") != "127.0.0.1"
    }
    assert {"mosquitto", "gateway"} <= public <= {"mosquitto", "gateway", "console"}
    assert "ports" not in services["redis"]


def test_a_container_mounts_only_its_own_volumes(services):
    users = defaultdict(set)
    for name, service in services.items():
        for mount in service["volumes"] if name not in ("secrets", "backup", "restore") else ():
            if mount["type"] == "volume":
                users[mount["source"]].add("console" if name == "demo" else name)
    assert (users.pop("state"), users.pop("keys")) == ({"ledger", "console"}, {"mosquitto"})
    assert users == {volume: {volume.removesuffix("-secrets")} for volume in users}
    assert {f"{name}-secrets" for name in service_names()} <= users.keys()


def test_only_the_console_and_commands_reach_the_database_or_wait_for_it(services):
    for reaches in (
        lambda service: "postgres" in service.get("depends_on", ()),
        lambda service: "database" in service.get("networks", ()),
        lambda service: "WATTHERD_DATABASE_URL" in service.get("environment", ()),
    ):
        found = {name for name, service in services.items() if reaches(service)}
        assert found - {"postgres", "demo"} == {"console", "backup", "restore"}
    assert list(services["postgres"]["networks"]) == ["database"]


def test_one_service_builds_the_image_and_none_pulls_it(services):
    ours = {name: each for name, each in services.items() if each["image"] == "wattherd:local"}
    assert [name for name, service in ours.items() if "build" in service] == ["secrets"]
    assert {each["pull_policy"] for each in ours.values() if "build" not in each} == {"never"}


@pytest.mark.parametrize("name", ["wattherd.toml", "demo.toml", "kubernetes/wattherd.toml"])
def test_the_shipped_configs_place_no_bids(name):
    assert [each.market for each in load_settings(ROOT / "infra" / name).portfolios] == ["spot"]


def test_prometheus_accepts_its_config():
    run(tool("promtool"), "check", "config", "infra/prometheus/prometheus.yml")


def test_the_broker_is_tuned_alike_by_compose_and_by_the_launcher():
    assert MOSQUITTO_TUNING in (ROOT / "infra" / "mosquitto.conf").read_text()


def test_every_published_listener_of_the_broker_ties_client_ids_to_accounts(services):
    shipped = (ROOT / "infra" / "mosquitto.conf").read_text() + HAND_OUT["BROKER_TLS"]
    for port in services["mosquitto"]["ports"]:
        assert f"listener {port['target']}\nuse_username_as_clientid true\n" in shipped


@pytest.fixture
def hand_out(tmp_path, monkeypatch):
    """Runs the script on folders in place of volumes. Only root may give files away."""
    monkeypatch.setattr(os, "chown", lambda *_: None)
    servers = ("mosquitto", "redis", "postgres")
    volumes = [f"{name}-secrets" for name in (*service_names(), *servers)]
    for name in (*volumes, "state", "console", "gateway", "keys"):
        (tmp_path / name).mkdir()

    def run(**tables):
        folders = {"secrets_dir": tmp_path / "secrets", "state_dir": "/var/lib/wattherd"}
        settings = Settings(servers=folders, **tables)
        Secrets(tmp_path / "secrets").make(settings)
        HAND_OUT["hand_out"](settings, tmp_path / "keys", tmp_path)
        return {name: {path.name for path in (tmp_path / name).iterdir()} for name in volumes}

    return run


def test_each_container_is_handed_only_its_own_passwords_and_keys(hand_out, tmp_path):
    for name in ("ocpp.pem", "hook", "entsoe", "mqtt.pem", "mqtt.key", "unused"):
        (tmp_path / "keys" / name).write_text(name)
    held = hand_out(
        ocpp={"tls": {"certificate": "keys/ocpp.pem", "key": "keys/ocpp.pem"}},
        console={"webhook_secret_file": "keys/hook"},
        portfolios=[{"feeds": {"price_zone": "DE-LU", "entsoe": {"token_file": "keys/entsoe"}}}],
    )
    more = {
        "gateway": {"ocpp.pem"},
        "forecaster": {"entsoe"},
        "console": {"hook", "database", "redis", "mqtt-operator"},
    }
    for name in service_names():
        assert held[f"{name}-secrets"] == {f"mqtt-{name}", f"redis-{name}", *more.get(name, ())}
    assert {"mqtt.key", "tls.conf"} < held["mosquitto-secrets"]
    assert hand_out()["gateway-secrets"] == {"mqtt-gateway", "redis-gateway"}


def test_the_one_state_volume_of_earlier_releases_is_divided(hand_out, tmp_path):
    for name in ("console-token", "gateway-spool.sqlite", "days/default/kept"):
        (tmp_path / "state" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "state" / name).write_text(name)
    for _ in range(2):
        hand_out(ledger={"archive": "/var/lib/wattherd/days"})
    assert [path.name for path in (tmp_path / "state").rglob("*")] == ["days", "default", "kept"]
    assert (tmp_path / "console" / "console-token").read_text() == "console-token"
    assert (tmp_path / "gateway" / "gateway-spool.sqlite").read_text() == "gateway-spool.sqlite"
    assert str((tmp_path / "console" / "days").readlink()) == "/var/lib/ledger/days"
