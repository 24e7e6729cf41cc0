"""Metrics, rules, Alertmanager and the dashboard, with the real programs. Grafana is not run."""

import json
import re
import socket
import subprocess
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from types import SimpleNamespace

import httpx
import pytest
import yaml
from prometheus_client import generate_latest

from tests.support import ROOT
from tests.support.loop import Loop
from tests.support.servers import tool, wait_for
from wattherd.cli.demo_inputs import SYNTHETIC_DAY, SYNTHETIC_ZONE
from wattherd.domain.settings import Settings
from wattherd.local.launcher import Stack
from wattherd.runtime.monitor import monitor
from wattherd.runtime.runner import Runner
from wattherd.runtime.service import service_names
from wattherd.simulation import synthetic
from wattherd.simulation.demo import demo_day
from wattherd.simulation.demo.play import Demo

INFRA = ROOT / "infra"
PAGE = (ROOT / "docs" / "reference/metrics.md").read_text(encoding="utf-8")
RULES_FILE = INFRA / "prometheus" / "rules.yml"
RULES = [r for group in yaml.safe_load(RULES_FILE.read_text())["groups"] for r in group["rules"]]
ALERTS = {rule["alert"]: rule for rule in RULES if "alert" in rule}
DASHBOARD = json.loads((INFRA / "grafana" / "dashboards" / "wattherd.json").read_text())
PANEL_QUERIES = [
    re.sub(r"\$(area|portfolio)", ".+", target["expr"])
    for panel in DASHBOARD["panels"]
    for target in panel.get("targets", ())
]


def run(program, *args, stdin=None):
    done = subprocess.run([tool(program), *args], input=stdin, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def rows(start):
    """The cells of the page's table rows whose first matches `start`."""
    found = re.findall(rf"^\| (`{start}.*) \|$", PAGE, re.M)
    return [[cell.strip().replace("`", "") for cell in row.split("|")] for row in found]


@contextmanager
def server(program, folder, *args):
    """A client of it, once it is ready."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    log = folder / f"{program}.log"
    argv = [tool(program), f"--web.listen-address={address}", *args]
    with (
        log.open("w") as errors,
        subprocess.Popen(argv, cwd=folder, stderr=errors) as process,
        httpx.Client(base_url=f"http://{address}", trust_env=False, timeout=60) as client,
    ):

        def is_ready():
            assert process.poll() is None, log.read_text()
            with suppress(httpx.TransportError):
                return client.get("/-/ready").is_success

        try:
            wait_for(is_ready)
            yield client
        finally:
            process.kill()


@pytest.fixture
def registries(redis):
    """Of every service. One also has what the runner adds to each."""
    services = Loop(redis, Settings(), 0.0, *service_names()).services
    Runner(services["ingest"], SimpleNamespace(connected=True))
    return {name: service.context.registry for name, service in services.items()}


def test_the_docs_list_every_metric_with_its_type_and_labels(registries):
    found = {}
    for registry in registries.values():
        for collector in registry._collector_to_names:
            for family in collector.collect():
                name = family.name + "_total" * (family.type == "counter")
                labels = getattr(family, "_labelnames", None) or collector._labelnames
                found[name] = [family.type, ", ".join(labels)]
    assert {name: cells[:2] for name, *cells in rows("wattherd_")} == found
    every_label = {label for _, labels in found.values() for label in labels.split(", ")}
    assert not every_label & {"charger", "connector", "session", "user", "driver", "id"}


def test_promtool_finds_the_names_conventional(registries):
    text = b"".join(map(generate_latest, registries.values())).decode()
    run("promtool", "check", "metrics", stdin=text)


def test_every_alert_passes_its_promtool_test():
    run("promtool", "test", "rules", RULES_FILE.with_name("rules_test.yml"))


def test_every_alert_has_a_test_and_says_what_to_do():
    tests = yaml.safe_load(RULES_FILE.with_name("rules_test.yml").read_text())["tests"]
    assert [test["name"] for test in tests] == list(ALERTS)
    for test in tests:
        [quiet], [firing] = test["alert_rule_test"], test["promql_expr_test"]
        assert (quiet["alertname"], quiet["exp_alerts"]) == (test["name"], [])
        assert f'alertname="{test["name"]}"' in firing["expr"]
        summary, labels = ALERTS[test["name"]]["annotations"]["summary"], firing["exp_samples"][0]
        assert all(f"{x}=" in labels["labels"] for x in re.findall(r"\$labels\.(\w+)", summary))
    assert {name: (severity, action) for name, severity, _, action in rows("[A-Z][a-z]")} == {
        name: (rule["labels"]["severity"], rule["annotations"]["action"])
        for name, rule in ALERTS.items()
    }
    recorded = [rule["record"] for rule in RULES if "record" in rule]
    assert [name for name, _ in rows(r"\w+:wattherd_")] == recorded


def test_alertmanager_accepts_its_config_and_routes_every_severity():
    shipped = INFRA / "alertmanager" / "alertmanager.yml"
    run("amtool", "check-config", shipped)
    for severity in {rule["labels"]["severity"] for rule in ALERTS.values()}:
        options = (f"--config.file={shipped}", "--verify.receivers=webhook")
        run("amtool", "config", "routes", "test", *options, f"severity={severity}")
    inhibitions = yaml.safe_load(shipped.read_text())["inhibit_rules"]
    assert set(re.findall(r"[A-Z]\w+", str(inhibitions))) <= ALERTS.keys()


class EnoughError(Exception):
    """Ends the demo early."""


def test_prometheus_scrapes_the_demo_and_knows_all_that_rules_and_dashboard_name(
    tmp_path, monkeypatch, registries
):
    tool("prometheus")
    day, zone, stacks, start = SYNTHETIC_DAY, SYNTHETIC_ZONE, [], Stack.start
    cars, history = demo_day.neighbourhood(day, zone, 10)
    prices = synthetic.prices(day - timedelta(days=10), day + timedelta(days=6), zone)
    area = demo_day.operator_area(10).model_copy(update={"limit_a": 1000})
    chargers = demo_day.chargers_for(cars)
    played = demo_day.DemoDay(day, zone, zone, cars, chargers, history, prices, area, ())
    monkeypatch.setattr(Demo, "shows_flexibility", True)
    demo = Demo(played, tmp_path)
    monkeypatch.setattr(Stack, "start", lambda s, names: (stacks.append(s), start(s, names)))

    def watch(moment):
        if moment.cars < 3:
            return
        urls = {name: served["metrics_url"] for name, served in stacks[0].urls.items()}
        with ExitStack() as exits:
            # Services that the demo does without are served from this process.
            for name in registries.keys() - urls.keys():
                urls[name] = exits.enter_context(monitor("127.0.0.1", 0, registries[name], dict))
            options = _scraping(urls, tmp_path)
            _check_queries(exits.enter_context(server("prometheus", tmp_path, *options)))
        raise EnoughError

    with pytest.raises(EnoughError):
        demo.run(watch)


def _scraping(urls, folder):
    """The shipped config, with addresses in place of DNS, and with no Alertmanager."""
    config = yaml.safe_load((INFRA / "prometheus" / "prometheus.yml").read_text())
    [job] = config["scrape_configs"]
    job["static_configs"] = [
        {
            "targets": [httpx.URL(urls[name]).netloc.decode()],
            "labels": {"__meta_dns_name": name},
        }
        for name in job.pop("dns_sd_configs")[0]["names"]
    ]
    del config["alerting"]
    config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    config["rule_files"] = [str(RULES_FILE.with_name(name)) for name in config["rule_files"]]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    return "--config.file=prometheus.yml", "--storage.tsdb.path=tsdb"


def _check_queries(api):
    def get(path, **params):
        reply = api.get(f"/api/v1/{path}", params=params).json()
        assert reply["status"] == "success", (params, reply)
        return reply["data"]

    def query(expression):
        return get("query", query=expression)["result"]

    scraped = set(service_names()) - {"simulator"}
    twice = "sum_over_time(up[10m]) >= 2"
    wait_for(lambda: {sample["metric"]["service"] for sample in query(twice)} == scraped)
    wait_for(lambda: query("portfolio:wattherd_position_deviation_watts:sum"))
    assert query('ALERTS{alertname=~"Service.*|StepsFailing|Limit.*|Chargers.*"}') == []
    loaded = [rule for group in get("rules")["groups"] for rule in group["rules"]]
    assert len(loaded) == len(RULES)
    assert [rule for rule in loaded if rule["health"] == "err"] == []

    # A family that has no series yet, such as an OpenADR server's, still has its metadata.
    known = {*get("label/__name__/values"), *get("metadata"), "ALERTS"}
    known |= {rule["record"] for rule in RULES if "record" in rule}
    variables = (variable["query"] for variable in DASHBOARD["templating"]["list"])
    selectors = [re.sub(r"label_values\((\w+).*", r"\1", text) for text in variables]
    for expression in (*(rule["expr"] for rule in RULES), *PANEL_QUERIES, *selectors):
        query(expression)
        names = metric_names(expression)
        assert names and names <= known, expression
    # No forecast has been scored on the first day.
    drawn = [each for each in PANEL_QUERIES if "ratio_to_naive" not in each]
    assert [each for each in drawn if not query(each)] == []
    [acknowledged] = query("wattherd_dispatcher_command_latency_seconds_count")
    assert float(acknowledged["value"][1]) >= 10


def metric_names(expression):
    clauses = r"\{.*?\}|\[.*?\]|\b(?:by|without|on|ignoring)\s*\(.*?\)"
    words = re.findall(r"(?<![\w.:])[A-Za-z_][\w:]*+(?!\s*\()", re.sub(clauses, " ", expression))
    return set(words) - {"and", "or", "unless", "group_right", "Inf"}
