"""The manifests fit Kubernetes' schemas, and the services that they run."""

import copy
import shutil
import subprocess
import sys
import tomllib
from urllib.parse import urlsplit

import pytest
import yaml
from kubernetes_validate import ValidationError, validate
from prometheus_client import CollectorRegistry

from tests.support import ROOT
from wattherd.runtime.config import load_settings
from wattherd.runtime.monitor import monitor
from wattherd.runtime.secrets import Secrets

FOLDER = ROOT / "infra" / "kubernetes"
VERSION = "1.34"
KUSTOMIZATION = yaml.safe_load((FOLDER / "kustomization.yaml").read_text())
OBJECTS = [
    each
    for name in KUSTOMIZATION["resources"]
    for each in yaml.safe_load_all((FOLDER / name).read_text())
]
DEPLOYMENTS = {each["metadata"]["name"]: each for each in OBJECTS if each["kind"] == "Deployment"}


def test_every_manifest_is_listed_and_fits_its_schema():
    listed = {"kustomization.yaml", *KUSTOMIZATION["resources"]}
    assert {path.name for path in FOLDER.glob("*.yaml")} == listed
    for each in OBJECTS:
        validate(each, VERSION, strict=True)


def test_the_schema_check_can_fail():
    misspelt = copy.deepcopy(DEPLOYMENTS["ingest"])
    misspelt["spec"]["template"]["spec"]["containers"][0]["livenesProbe"] = {}
    with pytest.raises(ValidationError):
        validate(misspelt, VERSION, strict=True)


def test_every_service_is_deployed_and_only_those_that_can_share_have_replicas():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert DEPLOYMENTS.keys() == project["entry-points"]["wattherd.services"].keys()
    for name, deployment in DEPLOYMENTS.items():
        spec = deployment["spec"]
        alone = spec["replicas"] <= 1 and spec["strategy"]["type"] == "Recreate"
        assert alone == (name not in ("ingest", "dispatcher", "optimizer", "gateway"))
    assert load_settings(FOLDER / "wattherd.toml").servers.ingest_by_area


@pytest.mark.parametrize("name", DEPLOYMENTS)
def test_a_pod_is_confined_and_finds_its_passwords_and_ports(name, tmp_path):
    pod = DEPLOYMENTS[name]["spec"]["template"]["spec"]
    [container] = pod["containers"]
    assert container["args"] == ["run", name]
    assert pod["securityContext"]["runAsNonRoot"]
    assert container["securityContext"]["readOnlyRootFilesystem"]
    assert container.keys() >= {"resources", "startupProbe", "readinessProbe", "livenessProbe"}

    mounted = tmp_path / "mounted"
    (mounted / "secrets").mkdir(parents=True)
    for file in KUSTOMIZATION["configMapGenerator"][0]["files"]:
        shutil.copy(FOLDER / file, mounted)
    made = Secrets(tmp_path / "made")
    made.make(load_settings(mounted / "wattherd.toml"))
    for item in pod["volumes"][0]["projected"]["sources"][1]["secret"]["items"]:
        shutil.copy(made.folder / item["key"], mounted / item["path"])
    settings = load_settings(mounted / "wattherd.toml", name)
    for url, file in (
        (settings.servers.mqtt_url, f"mqtt-{name}"),
        (settings.servers.redis_url, f"redis-{name}"),
    ):
        assert urlsplit(url).password == (made.folder / file).read_text().strip()
    database = (made.folder / "database").read_text().strip() if name == "console" else None
    assert urlsplit(settings.servers.database_url).password == database
    commands = {"redis", "mqtt-operator", "database"} if name == "console" else set()
    seen = {path.name for path in (mounted / "secrets").iterdir()}
    assert seen == {f"mqtt-{name}", f"redis-{name}"} | commands
    served = {"gateway": [settings.ocpp.port], "console": [settings.console.port]}.get(name, [])
    ports = [port["containerPort"] for port in container["ports"]]
    assert ports == [settings.servers.metrics_ports[name], *served]


def test_only_the_console_sees_its_first_token():
    shared = {}
    for name, deployment in DEPLOYMENTS.items():
        pod = deployment["spec"]["template"]["spec"]
        claims = {volume["name"] for volume in pod["volumes"] if "persistentVolumeClaim" in volume}
        for mount in pod["containers"][0]["volumeMounts"]:
            if mount["name"] in claims:
                shared[name] = mount.get("subPath")
    assert shared == {"console": None, "ledger": "archive"}


@pytest.mark.parametrize(("failing", "status"), [("store", 0), ("steps", 1)])
def test_a_pod_is_restarted_only_for_a_fault_of_its_own(failing, status):
    checks = {"broker": True, "store": True, "steps": True} | {failing: False}
    with monitor("127.0.0.1", 0, CollectorRegistry(), lambda: checks) as url:
        argv = [sys.executable, "-I", FOLDER / "alive.py", str(urlsplit(url).port)]
        done = subprocess.run(argv, capture_output=True, timeout=60)
    assert (done.returncode, done.stderr) == (status, b"")
