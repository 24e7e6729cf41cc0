"""One site's life on Compose. Each test leaves the stack running, and may be run alone."""

import json
import re
import ssl
import stat
import threading
import time
import uuid
import zipfile
from base64 import b64encode
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import pytest
import trustme
from websockets.exceptions import WebSocketException
from websockets.sync.client import connect

from tests.support.compose import ROOT, compose_stack
from tests.support.sample_files import hourly
from tests.support.servers import Peer, logged_in, wait_for
from wattherd.domain.time import DAY, HOUR, to_iso
from wattherd.runtime.service import service_names

pytestmark = pytest.mark.timeout(900)

AUTHORITY = trustme.CA()


class Webhook(BaseHTTPRequestHandler):
    def do_POST(self):
        alerts = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["alerts"]
        self.server.heard.update(alert["labels"]["alertname"] for alert in alerts)
        self.send_response(200)
        self.end_headers()

    def log_message(self, *_):
        pass


def slowly(condition, timeout_s=120):
    """`wait_for`, for a condition that starts a process or makes a request."""
    return wait_for(lambda: condition() or time.sleep(1), timeout_s)


def write_site(stack, config):
    """The shipped config with TLS turned on, and what an operator puts in the site's folders."""
    text = (ROOT / "infra" / "wattherd.toml").read_text()
    text = re.sub(r"(?m)^# (?=\[ocpp.tls|port =|certificate =|key =)", "", text)
    # Chargers that are offline count at their rating, and would fill the shipped fuse.
    text = text.replace("limit_a = 40", "limit_a = 400")
    config.write_text(text + "\n[ledger]\nrefresh_minutes = 1\n")
    issued = AUTHORITY.issue_cert("127.0.0.1")
    for folder in ("keys", "prices"):
        (stack.site / folder).mkdir()
    for name in ("server", "mqtt"):
        for suffix, pem in (("pem", issued.cert_chain_pems[0]), ("key", issued.private_key_pem)):
            (path := stack.site / "keys" / f"{name}.{suffix}").touch(0o600)
            path.write_bytes(pem.bytes())
    first = time.time() // HOUR * HOUR - 2 * DAY
    (stack.site / "prices" / "flat.csv").write_text(hourly(to_iso(first), [200] * 5 * 24))


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compose")
    variables = {"WATTHERD_CONFIG": str(folder / "wattherd.toml"), "WATTHERD_HOST": "127.0.0.1"}
    with (
        compose_stack(folder, WATTHERD_ENTSOE_TOKEN="made-up", **variables) as stack,
        # Containers reach it by the engine's bridge, not by loopback.
        HTTPServer(("0.0.0.0", 0), Webhook) as webhook,
    ):
        stack.alerted = webhook.heard = set()
        threading.Thread(target=webhook.serve_forever, daemon=True).start()
        shipped = (ROOT / "infra" / "alertmanager" / "alertmanager.yml").read_text()
        shipped = shipped.replace(":5001", f":{webhook.server_port}")
        stack.alerts.write_text(shipped.replace("group_wait: 30s", "group_wait: 1s"))
        write_site(stack, folder / "wattherd.toml")
        try:
            stack.up()
            stack.wattherd("tags", "add", "CARD")
            yield stack
        finally:
            webhook.shutdown()


class Wallbox:
    """An OCPP 1.6 charger that accepts whatever it is told."""

    def __init__(self, stack, id, *flags):
        self.id, self.limits = id, []
        self.admitted = stack.wattherd("chargers", "add", id, "--node", "depot", *flags)

    @contextmanager
    def online(self, url=None, **tls):
        login = b64encode(f"{self.id}:{self.admitted['password']}".encode()).decode()
        options = {"subprotocols": ["ocpp1.6"], "proxy": None, **tls}
        options["additional_headers"] = {"Authorization": f"Basic {login}"}

        def dial():
            with suppress(OSError, WebSocketException):
                return connect(url or self.admitted["url"], **options)

        with slowly(dial) as self._socket:
            booted = self.call("BootNotification", chargePointVendor="V", chargePointModel="M")
            assert booted["status"] == "Accepted"
            yield

    def call(self, action, **payload):
        self._socket.send(json.dumps([2, id := uuid.uuid4().hex, action, payload]))
        while (frame := json.loads(self._socket.recv(60)))[1] != id:
            if frame[2] == "SetChargingProfile":
                periods = frame[3]["csChargingProfiles"]["chargingSchedule"]
                self.limits += [period["limit"] for period in periods["chargingSchedulePeriod"]]
            reply = {"configurationKey": []} if frame[2] == "GetConfiguration" else None
            self._socket.send(json.dumps([3, frame[1], reply or {"status": "Accepted"}]))
        assert frame[0] == 3, frame
        return frame[2]

    def start(self):
        """An hour ago, so that it may have drawn some kWh."""
        told = {"connectorId": 1, "idTag": "CARD", "timestamp": to_iso(time.time() - HOUR)}
        started = self.call("StartTransaction", meterStart=1000, **told)
        assert started["idTagInfo"]["status"] == "Accepted"
        self._transaction = started["transactionId"]

    def stop(self, kwh):
        told = {"transactionId": self._transaction, "timestamp": to_iso(time.time())}
        self.call("StopTransaction", meterStop=1000 + 1000 * kwh, **told)


def settled(stack, charger, kwh):
    """The cost of the charger's one session, once the ledger has this energy for it."""

    def cost():
        done = stack.run("exec", "console", "wattherd", "settlement", "--json")
        sessions = json.loads(done.stdout)["sessions"] if done.returncode == 0 else []
        own = [each for each in sessions if each["session"].startswith(f"{charger}:")]
        whole = [each["import_kwh"] for each in own] == [pytest.approx(kwh)]
        return whole and float(own[0]["cost"])

    return slowly(cost, 180)


def api(stack, path, token, method="GET"):
    url = f"http://127.0.0.1:{stack.ports['CONSOLE']}/api/v1/{path}"
    headers = {"Authorization": f"Bearer {token}"}
    return httpx.request(method, url, headers=headers, trust_env=False).raise_for_status()


def first_token(stack):
    return stack("exec", "console", "cat", "/var/lib/wattherd/console-token").strip()


def open_sessions(stack, box, token):
    return api(stack, f"sessions?state=open&q={box.id}", token).json()["items"]


def is_heard(url, charger):
    """Whether a native charger gets in, and has its event receipted."""
    topic, id = f"wattherd/v1/chargers/{charger}", uuid.uuid4().hex
    event = {"id": id, "type": "ended", "session": id, "at": to_iso(time.time()), "meter_kwh": 0}
    with Peer(url, f"{topic}/receipt") as peer:
        peer.send(f"{topic}/event", event)
        return peer.expect("receipt") == {"id": id}


def test_an_ocpp_session_is_steered_and_settled_at_the_prices_in_the_folder(stack):
    box, token = Wallbox(stack, "settled"), first_token(stack)
    assert box.admitted["url"] == f"ws://127.0.0.1:{stack.ports['OCPP']}/ocpp/settled"
    with box.online():
        box.start()
        [session] = slowly(lambda: open_sessions(stack, box, token))
        api(stack, f"sessions/{session['id']}/boost", token, "POST")
        slowly(lambda: box.call("Heartbeat") and 16 in box.limits)
        box.stop(6)
    assert settled(stack, "settled", 6) == pytest.approx(6 * 0.2, abs=0.011)


def test_certificates_the_token_and_the_bid_folder_reach_their_services(stack, tmp_path):
    box, trust = Wallbox(stack, "secure", "--security-profile", 2), ssl.create_default_context()
    AUTHORITY.configure_trust(trust)
    assert box.admitted["url"] == "wss://127.0.0.1:9443/ocpp/secure"
    with box.online(f"wss://127.0.0.1:{stack.ports['OCPP_TLS']}/ocpp/secure", ssl=trust):
        assert "currentTime" in box.call("Heartbeat")
    AUTHORITY.cert_pem.write_to_path(tmp_path / "ca.pem")
    broker = f"mqtts://127.0.0.1:{stack.ports['MQTT_TLS']}?ca={tmp_path / 'ca.pem'}"
    assert is_heard(logged_in(broker, stack.secrets("add", "charger", "bay-3")), "bay-3")
    assert stack("exec", "forecaster", "printenv", "WATTHERD_ENTSOE_TOKEN") == "made-up\n"
    stack("exec", "optimizer", "touch", "/etc/wattherd/market/out/bid.csv")
    assert (stack.site / "market" / "out" / "bid.csv").exists()
    assert stat.S_IMODE((stack.site / "keys" / "server.key").stat().st_mode) == 0o600


def test_killed_containers_come_back_and_a_session_loses_nothing(stack):
    box = Wallbox(stack, "crashed")
    account = stack.secrets("add", "charger", "bay-1")
    with box.online():
        box.start()
    for service in ("mosquitto", "redis", "gateway", "ingest", "dispatcher"):
        before = stack.restarts(service)
        stack.crash(service)
        slowly(lambda service=service, before=before: stack.restarts(service) > before)
    assert is_heard(logged_in(stack.operator_url(), account), "bay-1")
    with box.online():
        box.stop(5)
    assert settled(stack, "crashed", 5) == pytest.approx(5 * 0.2, abs=0.011)


def test_prometheus_scrapes_every_service_and_an_alert_reaches_the_webhook(stack):
    def scraped():
        url = f"http://127.0.0.1:{stack.ports['PROMETHEUS']}/api/v1/query"
        found = httpx.get(url, params={"query": "up == 1"}, trust_env=False).json()
        return {each["metric"]["service"] for each in found["data"]["result"]}

    slowly(lambda: scraped() == set(service_names()) - {"simulator"})
    assert "GridEventRefused" not in stack.alerted
    with Peer(stack.operator_url()) as operator:
        operator.send("wattherd/v1/areas/depot/grid-event", {"id": "no node, no periods"})
    slowly(lambda: "GridEventRefused" in stack.alerted)


def test_the_gateway_holds_nothing_of_the_others(stack):
    assert first_token(stack)
    for service in ("gateway", "ledger"):
        assert "console-token" not in stack("exec", service, "ls", "/var/lib/wattherd")
    held = stack("exec", "gateway", "ls", "/run/wattherd").split()
    assert held == ["mqtt-gateway", "redis-gateway", "server.key", "server.pem"]
    assert stack.run("exec", "gateway", "getent", "hosts", "postgres").returncode
    assert "uses the shared password" not in stack("logs")


def test_the_records_are_in_a_database_whose_owner_is_no_superuser(stack):
    def ask(query):
        return stack("exec", "postgres", "psql", "-U", "postgres", "-At", "wattherd", "-c", query)

    rights = "SELECT rolsuper, rolcreaterole, rolcreatedb FROM pg_roles WHERE rolname = 'wattherd'"
    assert ask(rights) == "f|f|f\n"
    assert ask("SELECT DISTINCT tableowner FROM pg_tables WHERE schemaname = 'public'") == (
        "wattherd\n"
    )


def test_charging_starts_and_goes_on_without_the_database(stack):
    box = Wallbox(stack, "no-database")
    stack("down")
    stack("up", "--detach", "--wait", *set(service_names()) - {"console", "simulator"})
    assert not stack("ps", "-q", "postgres").strip()
    with box.online():
        box.start()
        slowly(lambda: box.call("Heartbeat") and box.limits)
        box.stop(3)
    stack.up()
    assert settled(stack, box.id, 3) == pytest.approx(3 * 0.2, abs=0.011)


def down_and_up(stack):
    stack("down")


def back_up_lose_all_and_restore(stack):
    name = json.loads(stack("run", "--rm", "backup", "--json"))["file"]
    file = stack.site / "backups" / name
    assert (file.stat().st_uid, file.stat().st_mode & 0o077) == (stack.site.stat().st_uid, 0)
    with zipfile.ZipFile(file) as backup:
        assert {"secrets/redis", "secrets/mosquitto.passwd"} <= set(backup.namelist())
    assert "not empty" in stack.run("run", "--rm", "restore", name).stderr
    stack("down", "--volumes")
    stack("run", "--rm", "restore", name)


@pytest.mark.parametrize("outage", [down_and_up, back_up_lose_all_and_restore])
def test_an_open_session_accounts_and_tokens_outlast(outage, stack):
    box = Wallbox(stack, outage.__name__)
    account = stack.secrets("add", "charger", "bay-2")
    token = first_token(stack)
    with box.online():
        box.start()
    [session] = slowly(lambda: open_sessions(stack, box, token))
    outage(stack)
    stack.up()
    assert [each["id"] for each in open_sessions(stack, box, token)] == [session["id"]]
    assert is_heard(logged_in(stack.operator_url(), account), "bay-2")
    with box.online():
        box.stop(4)
    assert settled(stack, box.id, 4) == pytest.approx(4 * 0.2, abs=0.011)
