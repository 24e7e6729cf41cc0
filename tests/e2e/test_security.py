"""Outside the sandbox nothing is anonymous. Everything here runs over TLS."""

import json
import ssl
import stat
import time
import urllib.error
import urllib.request
from urllib.parse import urlsplit

import psutil
import pytest
import redis
import trustme
from click.testing import CliRunner
from paho.mqtt import client as paho

from tests.support.servers import Peer, logged_in, wait_for
from wattherd.cli.main import main
from wattherd.domain.time import to_iso
from wattherd.local.launcher import running_urls
from wattherd.messaging.access import ROLES
from wattherd.messaging.bus import Broker
from wattherd.runtime.secrets import Secrets

TLS = """
[servers.tls]
certificate = "server.pem"
key = "server.pem"
ca = "ca.pem"

[[meters]]
id = "bay-1"
node = "depot"
"""


@pytest.fixture(scope="module")
def site(up, tmp_path_factory):
    folder = tmp_path_factory.mktemp("secure")
    config = folder / "wattherd.toml"

    def run(*args):
        return json.loads(CliRunner().invoke(main, [*map(str, args), "--json"]).stdout)

    run("init", folder)
    authority = trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    issued = authority.issue_cert("localhost", "127.0.0.1")
    issued.private_key_and_cert_chain_pem.write_to_path(folder / "server.pem")
    console = '\n[console]\ncertificate = "server.pem"\nkey = "server.pem"\n'
    config.write_text(config.read_text().replace("\n[console]\n", console) + TLS)
    with up("--config", config, log=folder / "log") as system:
        yield system | {
            "folder": folder,
            "secrets": lambda *args: run("secrets", *args, "--config", config),
        }


def answer_to(url, **changes):
    """The broker's answer to a connection."""
    broker = vars(Broker.at(url)) | changes
    client, answers = paho.Client(paho.CallbackAPIVersion.VERSION2), []
    client.on_connect = lambda _c, _u, _f, code, _p: answers.append(str(code))
    client.on_disconnect = lambda *_: answers.append("Closed")
    client.username_pw_set(broker["username"], broker["password"])
    if broker["tls"]:
        client.tls_set_context(broker["tls"])
    client.connect(broker["host"], broker["port"])
    wait_for(lambda: (client.loop(0.05), answers)[1])
    client.disconnect()
    return answers[0]


def test_the_broker_refuses_strangers_and_plain_text(site):
    url = site["mqtt_url"]
    assert answer_to(url) == "Success"
    assert answer_to(url, username=None, password=None) == "Not authorized"
    assert answer_to(url, password="guess") == "Not authorized"
    assert answer_to(url, tls=None) != "Success"
    with pytest.raises(ssl.SSLCertVerificationError):
        answer_to(url, tls=ssl.create_default_context())


def test_the_store_refuses_strangers(site):
    parts = urlsplit(site["redis_url"])
    with redis.Redis.from_url(site["redis_url"]) as client:
        assert client.ping()
    for login in ("", "default:guess@"):
        url = parts._replace(netloc=login + parts.netloc.partition("@")[2]).geturl()
        with redis.Redis.from_url(url) as client, pytest.raises(redis.AuthenticationError):
            client.ping()


def test_the_api_refuses_strangers(site):
    def status(token):
        request = urllib.request.Request(f"{site['api_url']}/api/v1/sessions")
        if token:
            request.add_header("Authorization", f"Bearer {token}")
        trust = ssl.create_default_context(cafile=site["folder"] / "ca.pem")
        try:
            with urllib.request.urlopen(request, context=trust) as reply:
                return reply.status
        except urllib.error.HTTPError as error:
            return error.code

    assert site["api_url"].startswith("https://")
    assert [status(token) for token in (site["token"], "guess", None)] == [200, 401, 401]


def test_a_charger_speaks_and_listens_only_for_itself(site):
    url = logged_in(site["mqtt_url"], site["secrets"]("add", "charger", "bay-1"))
    other_url = logged_in(site["mqtt_url"], site["secrets"]("add", "charger", "bay-2"))
    event = {"id": "e", "type": "started", "session": "s", "at": to_iso(time.time())}
    others = ("chargers/bay-2/event", "chargers/bay-2/command", "chargers/bay-1/command")
    forbidden = (*others, "areas/depot/limit", "portfolios/default/prices", "meters/bay-1/reading")
    with Peer(url, "#") as own, Peer(other_url) as other, Peer(site["mqtt_url"], "#") as operator:
        other.send("wattherd/v1/chargers/bay-2/event", event)
        operator.expect("bay-2/receipt")
        for topic in forbidden:
            own.send(f"wattherd/v1/{topic}", {"forged": True})
        own.send("wattherd/v1/chargers/bay-1/event", event)
        for peer in (own, operator):
            peer.expect("bay-1/command", lambda command: command.get("session") == "s")
    assert not [topic for topic, payload in operator.heard if "forged" in payload]
    assert {topic.split("/", 3)[3] for topic, _ in own.heard} <= {"bay-1/receipt", "bay-1/command"}

    site["secrets"]("remove", "charger", "bay-1")
    wait_for(lambda: answer_to(url) == "Not authorized")


def test_no_account_ends_the_connection_of_another_by_taking_its_client_id(site):
    kinds = {"one": "charger", "two": "charger", "prices": "script", "bids": "script"}
    accounts = {id: site["secrets"]("add", kind, id) for id, kind in kinds.items()}
    urls = {id: logged_in(site["mqtt_url"], account) for id, account in accounts.items()}
    services_url = running_urls(site["folder"] / "wattherd.toml")[0]
    dropped = []

    def connect(name, url, client_id):
        wait_for(lambda: answer_to(url) == "Success")
        broker, client = Broker.at(url), paho.Client(paho.CallbackAPIVersion.VERSION2, client_id)
        client.on_disconnect = lambda *_: dropped.append(name)
        client.username_pw_set(broker.username, broker.password)
        client.tls_set_context(broker.tls)
        client.connect(broker.host, broker.port)
        wait_for(lambda: (client.loop(0.05), client.is_connected())[1])
        return client

    clients = [connect("a service", services_url, "same")]
    clients += [connect(name, url, "same") for name, url in urls.items() if name != "two"]
    for taken in ("same", "one", accounts["prices"]["username"]):
        connect("two", urls["two"], taken).disconnect()
    for client in clients:
        sent = client.publish("nowhere", qos=1)
        wait_for(lambda client=client, sent=sent: client.loop(0.05) or sent.is_published())
    assert set(dropped) <= {"two"}
    for client in clients:
        client.disconnect()


def test_a_script_has_the_operators_rights(site):
    url = logged_in(site["mqtt_url"], site["secrets"]("add", "script", "grid desk"))
    with Peer(url, "wattherd/v1/areas/+/grid-receipt") as script:
        script.send("wattherd/v1/areas/depot/grid-event", {"id": "no periods"})
        assert script.expect("grid-receipt")


def test_each_service_uses_its_own_redis_account(site):
    with redis.Redis.from_url(site["redis_url"]) as client:
        accounts = [each["user"] for each in client.client_list()]
    assert set(accounts) - {"default"} == {f"wattherd-{name}" for name in site["metrics_urls"]}
    assert accounts.count("default") == 1


def test_only_the_dispatcher_may_command(site):
    secrets, parts = Secrets(site["folder"] / "secrets"), urlsplit(site["mqtt_url"])
    bare_url = parts._replace(netloc=parts.netloc.partition("@")[2]).geturl()
    services_url = running_urls(site["folder"] / "wattherd.toml")[0]
    with Peer(services_url, "wattherd/v1/chargers/nobody/command") as listener:
        for role in sorted(ROLES, key=lambda role: role == "dispatcher"):
            with Peer(secrets.mqtt_url(bare_url, role)) as peer:
                peer.send("wattherd/v1/chargers/nobody/command", {"from": role})
        assert listener.expect("command") == {"from": "dispatcher"}


def test_secrets_are_private_and_appear_nowhere_else(site):
    folder = site["folder"]
    files = list((folder / "secrets").iterdir())
    assert {stat.S_IMODE(path.stat().st_mode) for path in files} == {0o600}
    assert {stat.S_IMODE((folder / name).stat().st_mode) for name in ("secrets", "state")} == {
        0o700
    }
    assert (folder / "state" / ".gitignore").read_text() == "*\n"

    passwords = [p.read_text().strip() for p in files if "." not in p.name]
    seen = [site["log"].read_text()]
    seen += [path.read_text() for path in (folder / "state").rglob("*.log")]
    seen += [urllib.request.urlopen(url).read().decode() for url in site["metrics_urls"].values()]
    seen += [" ".join(c.cmdline()) for c in psutil.Process(site["process"].pid).children()]
    assert len(passwords) == 2 * len(ROLES) + 1, "the broker's, Redis's, and the database's"
    assert not [secret for secret in (*passwords, site["token"]) if secret in "".join(seen)]


def test_errors_leave_passwords_out(cli, tmp_path):
    for url in ("redis://:hunter2@127.0.0.1:1", "redis://:hunter2@127.0.0.1:x", "ftp://:hunter2@x"):
        config = tmp_path / "wattherd.toml"
        config.write_text(
            f'[servers]\nredis_url = "{url}"\nmqtt_url = "mqtt://a:hunter2@127.0.0.1:1"'
        )
        result = cli("dead-letters", "--config", config)
        assert result.exit_code
        assert "hunter2" not in result.output
