"""Admission, tags, limits and the operator's commands."""

import json
import logging
import ssl
import threading
import time

import pytest
import redis
import trustme
from click.testing import CliRunner
from prometheus_client import generate_latest
from websockets.exceptions import ConnectionClosed, InvalidMessage

from tests.support.charge_point import REJECTED, VERSIONS, soon
from tests.support.gateway_bench import refusal
from wattherd.cli.main import main
from wattherd.domain.errors import InputError
from wattherd.domain.settings.ocpp import TlsSettings
from wattherd.storage.redis.gateways import RedisGatewayStore
from wattherd_gateway.transport.listener import server_context


def test_an_unknown_charger_is_refused_listed_admitted_and_removed(operate, cli, cli_json):
    bench, id = operate(), "Hall 2/a:b+#"
    assert refusal(bench, id=id, password="guess") == 404
    assert [row["id"] for row in cli_json("chargers", "list")["waiting"]] == [id]
    assert id in cli("chargers", "list").stdout

    added = cli_json("chargers", "add", id, "--phases", 1, "--connectors", 2)
    assert added["url"] == f"{bench.urls[0]['ocpp_url']}/Hall%202%2Fa%3Ab%2B%23"
    assert (added["node"], added["max_kw"]) == ("site", 3.68)
    charger = bench.booted(id=id, password=added["password"])
    charger.start(connector=2)
    assert bench.live()[0].charger == id
    soon(lambda: cli_json("chargers", "show", id)["vendor"] == "ExampleCo")
    listed = cli_json("chargers", "list")
    assert ([row["online"] for row in listed["chargers"]], listed["waiting"]) == ([None, True], [])
    assert "ExampleCo Box1" in cli("chargers", "list").stdout
    assert "ocpp1.6" in cli("chargers", "show", id).stdout

    charger.stop(5000)
    cli_json("tokens", "create", "Hall", "--charger", id)
    cli_json("chargers", "remove", id, "--gone")
    assert cli_json("tokens", "list")["tokens"] == [], "its QR code would open its successor"
    assert charger.closed.wait(30)
    assert refusal(bench, id=id, password=added["password"]) == 404
    assert bench.metric("refusals_total", reason="unknown") == 2


def test_a_charger_needs_its_own_password_which_is_kept_only_as_a_hash(operate, cli_json, caplog):
    caplog.set_level(logging.INFO)
    bench = operate()
    assert refusal(bench) == 401
    assert "no password" in cli_json("chargers", "show", "CP-1")["refused"]
    own, other = (cli_json("chargers", "add", id)["password"] for id in ("CP-1", "CP-2"))
    for wrong in ({}, {"password": ""}, {"password": other}, {"password": other, "user": "CP-2"}):
        assert refusal(bench, **wrong) == 401
    assert refusal(bench, password=own, subprotocols=None) == 400
    charger = bench.booted(password=bytes.fromhex(own))
    assert refusal(bench, password=other) == 401
    assert charger.call("Heartbeat", {}), "a failed attempt leaves the real connection alone"
    stored = b"".join(bench.redis.hvals("wattherd:v1:{fleet}:ocpp:access"))
    assert b"pbkdf2" in stored
    metrics = generate_latest(bench.gateways[0].context.registry)
    seen = str([stored, metrics, [vars(record) for record in caplog.records]])
    assert ("refused a charger" in seen, own in seen, other in seen) == (True, False, False)

    assert cli_json("chargers", "add", "CP-1", "--quirk", "whole_amps=true")["password"] is None
    assert cli_json("chargers", "show", "CP-1")["quirks"] == {"whole_amps": True}
    typed = CliRunner().invoke(
        main, ["chargers", "add", "CP-1", "--password-stdin"], "my own words\n"
    )
    assert typed.exit_code == 0
    assert charger.closed.wait(30)
    assert bench.booted(password="my own words")


def test_a_withdrawn_password_counts_though_the_store_fails_meanwhile(operate, cli_json):
    bench = operate()
    charger = bench.booted(password=cli_json("chargers", "add", "CP-1")["password"])
    credentials = bench.gateways[0]._hub.store.credentials

    def fail_once(_):
        del credentials.get
        raise redis.ConnectionError

    credentials.get = fail_once
    cli_json("chargers", "add", "CP-1", "--new-password")
    assert charger.closed.wait(30)


def test_an_id_stays_inside_its_keys_and_topics(operate):
    bench = operate(admit_any=True)
    for bad in ("x" * 65, "a\nb", "\x00"):
        assert refusal(bench, id=bad) == 404
    for id in ("../{a}:*", "CP-1/command", "+", "#"):
        charger = bench.charging("2.0.1", id=id)
        charger.session = "*:{b}/#"
        charger.call(*charger.event("Started", wh=6000, evse={"id": 1}))
        charger.stop(6000)
        assert {event["session"] for event in bench.said("event", id)} >= {"*:{b}/#"}
    assert not bench.said("event", "CP-1")
    keys = [key.decode().partition("}")[2] for key in bench.redis.scan_iter()]
    assert [key for key in keys if set(key) & set("{}*/#+")] == []


def test_one_charger_cannot_end_or_meter_another_s_session(bench):
    victim, other = bench.charging(), bench.booted(id="CP-2")
    other.session = victim.session
    other.stop(9000)
    other.sample(wh=9000)
    [(session, kwh)] = [entry for entry in bench.reader() if entry[0].charger == "CP-1"]
    assert (session.ended, kwh) == (None, 0)


def test_security_profiles_2_and_3_and_no_way_back_down(operate, cli_json, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    pem = tmp_path / "server.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    files = {"certificate": pem, "key": pem, "client_ca": tmp_path / "ca.pem"}
    bench = operate(tls=files, public_url="ws://ev.example/ocpp")

    def tls(name=None, signer=authority):
        context = ssl.create_default_context()
        authority.configure_trust(context)
        if name:
            signer.issue_cert("charger.example", common_name=name).configure_cert(context)
        return context

    added = cli_json("chargers", "add", "CP-2", "--security-profile", 2)
    assert added["url"].startswith("wss://"), "the plain URL would give its password away"
    assert refusal(bench, id="CP-2", password=added["password"]) == 403
    assert refusal(bench, id="CP-2", ssl=tls()) == 401

    password = cli_json("chargers", "add", "CP-1")["password"]
    bench.booted(password=password)
    bench.booted(password=password, ssl=tls())
    assert refusal(bench, password=password) == 403
    assert refusal(bench, ssl=tls("CP-2")) == 403
    with pytest.raises((OSError, InvalidMessage, ConnectionClosed)):
        bench.dial(ssl=tls("CP-1", trustme.CA()))
    bench.booted(ssl=tls("CP-1"))
    assert refusal(bench, password=password, ssl=tls()) == 403
    assert cli_json("chargers", "show", "CP-1")["security_profile"] == 3

    assert operate(tls=files | {"only": True}).urls[0]["ocpp_url"].startswith("wss://")
    with pytest.raises(InputError, match="matching key"):
        server_context(TlsSettings(certificate=pem, key=tmp_path / "ca.pem"))


def test_tags_are_checked_and_sent_for_offline_starts(operate, cli, cli_json, version):
    bench = operate()
    cli_json("chargers", "add", "CP-1", "--security-profile", 0)
    sizes = dict.fromkeys(("SendLocalListMaxLength", "ItemsPerMessage"), "2")
    charger = bench.booted(version, settings=sizes)

    def verdict(tag):
        if version == "1.6":
            return charger.call("Authorize", {"idTag": tag})["idTagInfo"]["status"]
        token = {"idToken": tag, "type": "ISO14443"}
        return charger.call("Authorize", {"idToken": token})["idTokenInfo"]["status"]

    assert "Invalid" in json.dumps(charger.start(tag="04ab"))
    assert len(bench.reader()) == 1, "energy that may have flowed is booked all the same"
    assert [tag["id"] for tag in cli_json("tags", "list")["refused"]] == ["04AB"]
    cli_json("tags", "add", "LOST", "--blocked")
    cli_json("tags", "add", "04AB", "GONE", "SPARE")
    cli_json("tags", "remove", "gone")
    assert list(map(verdict, ("04ab", "lost", "GONE"))) == ["Accepted", "Blocked", "Invalid"]
    assert "blocked" in cli("tags", "list").stdout

    soon(lambda: bench.gateways[0]._hub.tags_version == 3)
    bench.wait(5)
    parts = charger.calls("SendLocalList")
    sent = [(part["updateType"], len(part["localAuthorizationList"])) for part in parts]
    assert sent == [("Full", 2), ("Differential", 1)]


def test_too_large_or_too_many_frames_hurt_only_their_sender(make_bench):
    bench = make_bench(max_frame_kib=4, max_frames_per_s=5)
    large, flooding, calm = (bench.booted(id=id) for id in ("large", "flooding", "calm"))
    large.post("DataTransfer", {"vendorId": "x", "data": "x" * 5000})
    assert large.closed.wait(30)
    soon(lambda: bench.metric("refusals_total", reason="frame_too_large"))
    answers = [flooding.post("Heartbeat", {}) for _ in range(400)]
    soon(lambda: bench.metric("throttled_frames_total"))
    assert calm.call("Heartbeat", {})
    assert answers[-1]() is None
    bench.drop("flooding")


@pytest.mark.parametrize("version", VERSIONS)
def test_remote_actions_reach_the_charger_on_whichever_gateway(operate, cli, cli_json, version):
    bench = operate(admit_any=True)
    bench.add_gateway()
    old = version == "1.6"
    secret, name = ("AuthorizationKey", "Volume") if old else ("Sec.BasicAuthPassword", "Ui.Volume")
    settings = {"Volume": "3", secret.removeprefix("Sec."): "hunter2"}
    charger = bench.charging(version, settings=settings)
    bench.settle()
    before = len(charger.received)
    for words in (
        "start --tag A1",
        "stop",
        "trigger heartbeat",
        "reset --hard",
        "unlock",
        f"set {name} 4",
    ):
        verb, *rest = words.split()
        assert cli_json("chargers", verb, "CP-1", *rest)["status"] in ("Accepted", "Unlocked")
    prefix = "Remote" if old else "Request"
    assert [action for action, _ in charger.received[before:]] == [
        *(f"{prefix}StartTransaction", f"{prefix}StopTransaction"),
        *("TriggerMessage", "Reset", "UnlockConnector"),
        "ChangeConfiguration" if old else "SetVariables",
    ]
    assert str(charger.calls(f"{prefix}StopTransaction")[0]["transactionId"]) == charger.session
    read = cli_json("chargers", "get", "CP-1", name, secret, "No.Such")
    assert (read["settings"], read["unknown"]) == ({name: "3", secret: "***"}, ["No.Such"])
    charger.script = {"Reset": lambda _: REJECTED}
    assert cli("chargers", "reset", "CP-1").exit_code == 1
    assert "not valid in OCPP" in cli("chargers", "set", "CP-1", "x" * 51, "1").stderr
    assert "A1" not in str(bench.redis.xrange("wattherd:v1:{fleet}:ocpp:notices"))


@pytest.mark.parametrize(
    ("words", "exit_code", "cause"),
    [
        ("chargers add X --node nowhere", 2, "one of: site"),
        ("chargers add X --max-kw 1", 2, "below 4.14"),
        ("chargers add X --max-kw nan", 2, "max_kw"),
        ("chargers add X --wiring L1,L1", 2, "distinct"),
        ("chargers add X --quirk whole_amp=true", 2, "did you mean 'whole_amps'"),
        ("chargers add CP-1 --max-kw 22", 2, "config file"),
        ("chargers remove X", 2, "no charger"),
        ("chargers reset CP-1", 1, "not connected"),
        ("chargers unlock CP-1 --connector 2", 2, "no connector 2"),
        ("chargers start CP-1 --tag NEW", 2, "may not charge"),
        ("chargers set CP-1 AuthorizationKey abc", 2, "lock the charger out"),
        (f"tags add {'x' * 37}", 2, "1 to 36"),
    ],
)
def test_mistakes_are_explained_and_change_nothing(operate, cli, cli_json, words, exit_code, cause):
    operate()
    result = cli(*words.split())
    assert (result.exit_code, cause in result.stderr) == (exit_code, True), result.stderr
    assert [row["id"] for row in cli_json("chargers", "list")["chargers"]] == ["CP-1"]


def test_a_trace_shows_one_charger_s_frames_without_its_secrets(operate, cli_json):
    bench = operate(admit_any=True)
    watched, other = bench.booted(), bench.booted(id="CP-2")
    gateways, done = RedisGatewayStore(bench.redis), threading.Event()
    soon(lambda: gateways.trace("CP-1", b"0-0")[1])

    def talk():
        while not done.is_set():
            watched.call("Authorize", {"idTag": "04A1B2C3D4"})
            other.call("Heartbeat", {})
            time.sleep(0.01)

    talker = threading.Thread(target=talk)
    talker.start()
    try:
        frames = soon(lambda: cli_json("chargers", "trace", "CP-1", "--seconds", 0.2)["frames"])
    finally:
        done.set()
        talker.join()
    assert {frame["direction"] for frame in frames} == {"in", "out"}
    text = json.dumps(frames)
    assert ("***D4" in text, "04A1" in text, "currentTime" in text) == (True, False, False)
