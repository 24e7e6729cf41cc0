"""Shadow mode stops no car, and a sandbox reaches nothing real."""

from math import inf

from tests.support.charge_point import REJECTED
from wattherd.domain.credentials import Access
from wattherd.domain.settings import Settings
from wattherd.domain.tags import Tag
from wattherd.local.sandbox import write_sandbox
from wattherd.runtime.config import load_settings
from wattherd.storage.store import LiveStore


def switch(bench, *, shadow):
    bench.settle()
    bench.settings = bench.settings.model_copy(update={"shadow": shadow})
    bench.restart()


def reconnected(bench, old, **options):
    charger = bench.dial(old.version, **options)
    charger.stack, charger.session, charger.started_at = old.stack, old.session, old.started_at
    charger.call("Heartbeat", {})
    bench.settle()
    return charger


def test_shadow_mode_frees_a_charger_once_and_going_live_restores_its_default(bench, version):
    charger = bench.charging(version)
    bench.command(charger.session, 0, fallback_kw=0)
    switch(bench, shadow=True)
    charger = reconnected(bench, charger)
    bench.send(charger.session, 0, fallback_kw=0)
    bench.settle()
    assert (charger.allows_kw(0, 9000), charger.calls("SetChargingProfile")) == ([inf, inf], [])
    assert [[*call.values()] for call in charger.calls("ClearChargingProfile")] == [[101], [201]]
    switch(bench, shadow=True)
    charger = reconnected(bench, charger)
    assert charger.calls("ClearChargingProfile") == []
    switch(bench, shadow=False)
    assert reconnected(bench, charger).allows_kw(0, 9000) == [0, 0]


def test_a_profile_that_is_not_cleared_is_flagged_and_cleared_later(bench):
    charger = bench.charging()
    bench.command(charger.session, 0)
    switch(bench, shadow=True)
    charger = reconnected(bench, charger, script={"ClearChargingProfile": lambda _: REJECTED})
    charger.faults.clear()  # OCPP 1.6 has no such status.
    assert bench.flagged("not_released")
    charger.script = {}
    bench.wait(300)
    assert charger.allows_kw() == [inf]


def test_shadow_mode_lets_unknown_tags_charge_and_leaves_lists_and_profiles_alone(make_bench):
    bench = make_bench(admit_any=False)
    records = LiveStore(bench.redis, bench.settings).records
    records.credentials.put({"CP-1": Access(security_profile=0)})
    records.tags.put([Tag(id="STOLEN", blocked=True)])
    switch(bench, shadow=True)
    charger = bench.booted()
    assert charger.start(tag="NEW")["idTagInfo"]["status"] == "Accepted"
    assert charger.call("Authorize", {"idTag": "STOLEN"})["idTagInfo"]["status"] == "Blocked"
    bench.wait(10)
    assert list(LiveStore(bench.redis, bench.settings).tags.refused()) == ["NEW"]
    assert charger.calls("SendLocalList") == charger.calls("ClearChargingProfile") == []


def test_a_sandbox_keeps_the_site_and_nothing_that_reaches_outside(tmp_path):
    real = {
        "ocpp": {
            "public_url": "wss://real.example/ocpp",
            "tls": {"certificate": "real.pem", "key": "real.key", "only": True},
            "heartbeat_s": 77,
        },
        "console": {
            "public_url": "https://real.example",
            "certificate": "real.pem",
            "key": "real.key",
            "webhook_url": "https://real.example/hook",
            "webhook_secret_file": "real.secret",
        },
        "grid": {
            "openadr": [{"id": "v", "url": "https://real.example", "ven_name": "n", "node": "a"}]
        },
        "ledger": {"archive": "real"},
        "portfolios": [
            {
                "bidding": {"folder": "real"},
                "feeds": {"price_zone": "NO3", "entsoe": {"token": "real"}},
            }
        ],
        "nodes": [{"id": "a", "limit_kw": 50, "lends": True}],
        "meters": [{"id": "m", "node": "a", "modbus": {"host": "real.example", "power": [0]}}],
    }
    config = write_sandbox(tmp_path, Settings.model_validate(real))
    assert "real" not in config.read_text()
    settings = load_settings(config)
    assert (settings.ocpp.heartbeat_s, settings.nodes[0].limit_kw) == (77, 50)
