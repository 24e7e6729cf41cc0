"""What can be checked of the deployment without a Docker engine."""

import json
import subprocess

import pytest
import yaml

from tests.support import ROOT
from tests.support.servers import tool
from wattherd.domain.errors import SetupError
from wattherd.local.programs import find_program
from wattherd.local.servers import MOSQUITTO_TUNING
from wattherd.runtime.config import load_settings
from wattherd.runtime.service import service_names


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
