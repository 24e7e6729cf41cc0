"""Chargers do not wait for us, and we do not always hear all that they say."""

import pytest
from websockets.exceptions import InvalidStatus

from tests.support.charge_point import limits, rejecting, soon
from tests.support.gateway_bench import T0
from wattherd.domain.credentials import Access
from wattherd.domain.stations import Notice
from wattherd.domain.tags import Tag
from wattherd.storage.redis.gateways import RedisGatewayStore
from wattherd.storage.redis.stations import RedisStationStore
from wattherd.storage.store import LiveStore
from wattherd_gateway import background_sync
from wattherd_gateway.charging import writer
from wattherd_gateway.csms import outbox

HOUR = 3600


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(outbox, "FIRST_RETRY_S", 0.02)
    monkeypatch.setattr(outbox, "LAST_RETRY_S", 0.1)
    monkeypatch.setattr(background_sync, "POLL_S", 0.01)
    monkeypatch.setattr(background_sync, "REFRESH_S", 0.02)
    monkeypatch.setattr(writer, "EARLY_RETRIES_S", ())


def energies(bench):
    return sorted(kwh for _, kwh in bench.reader())


def test_with_ingest_away_starts_and_stops_are_answered_and_booked_later(bench, version):
    charger = bench.booted(version)
    bench.ingest_is_up = False
    charger.start(5000)
    bench.wait(HOUR)
    assert charger.stop(9000) == {}
    assert bench.reader() == []
    bench.ingest_is_up = True
    soon(lambda: energies(bench) == [4])


def test_with_the_store_away_whole_sessions_are_answered_and_booked_once(bench, version):
    charger = bench.charging(version)
    with bench.outage():
        bench.wait(HOUR)
        stop = charger.stop_call(9000)
        assert charger.call(*stop) == charger.call(*stop) == {}
        start, answer = charger.start_call(9000), charger.start(9000)
        assert charger.call(*start) == answer
        bench.wait(HOUR)
        charger.stop(14000)
    bench.restart()
    assert bench.dial(version).call(*start) == answer
    assert energies(bench) == [4, 5]
    assert bench.live() == RedisStationStore(bench.redis).orphans() == []


def test_what_was_answered_outlives_its_gateway(bench):
    charger = bench.booted("2.0.1")
    with bench.outage():
        charger.start(5000)
        wanted = {"requestedEnergyTransfer": "DC", "dcChargingParameters": {"energyAmount": 9000}}
        charger.call("NotifyEVChargingNeeds", {"evseId": 1, "chargingNeeds": wanted})
        bench.wait(HOUR)
        charger.stop(9000)
        bench._stop_gateways()
        bench._received.join()
        bench.store_is_up = bench.ingest_is_up = True
        assert bench.redis.keys("*:session:*") == []
        bench.add_gateway()
    [(session, kwh)] = bench.reader()
    assert (kwh, session.request.model_dump(exclude_unset=True)) == (4, {"energy_kwh": 9})


def test_with_the_store_away_a_known_charger_boots_gets_its_limit_and_checks_tags(make_bench):
    bench, access = make_bench(admit_any=False), Access()
    password = access.ensure_password()
    records = LiveStore(bench.redis, bench.settings).records
    records.credentials.put({"CP-1": access})
    records.tags.put([Tag(id="TAG-A"), Tag(id="LOST", blocked=True)])
    before = bench.charging(password=password)
    bench.command(before.session, 6.9)
    soon(lambda: bench.gateways[0]._hub.tags_version)
    before.close()
    with bench.outage():
        for wrong, status in (({"password": "guess"}, "401"), ({"id": "CP-2"}, "503")):
            with pytest.raises(InvalidStatus, match=status):
                bench.dial(**wrong)
        charger = bench.booted(password=password)
        charger.session, charger.started_at = before.session, before.started_at
        assert charger.allows_kw(0, 1800) == [6.9, 4.14]
        asked = (charger.call("Authorize", {"idTag": tag}) for tag in ("tag-a", "LOST", "NEW"))
        assert [a["idTagInfo"]["status"] for a in asked] == ["Accepted", "Blocked", "Invalid"]
    charger.sample(wh=5000, watts=6900)
    soon(lambda: RedisStationStore(bench.redis).get(["CP-1"])[0].holder)
    assert bench.command(charger.session, 0)["accepted"], "it stays connected"


@pytest.mark.parametrize("kind", ["changed", "moved"])
def test_a_charger_is_not_admitted_from_memory_that_may_be_out_of_date(bench, kind):
    bench.booted().close()
    soon(lambda: bench.metric("connections", protocol="ocpp1.6") == 0)
    RedisGatewayStore(bench.redis).tell(Notice(kind=kind, charger="CP-1"))
    soon(lambda: not bench.gateways[0]._hub.memory)
    with bench.outage(), pytest.raises(InvalidStatus, match="503"):
        bench.dial()


def test_with_no_disk_either_the_charger_is_put_offline_and_gets_no_error(bench):
    charger = bench.booted()
    bench.settings.servers.state_dir.write_text("no folder")
    with bench.outage():
        answer = charger.post(*charger.start_call())
        assert charger.closed.wait(30)
        assert answer() is None
        with pytest.raises(InvalidStatus, match="503"):
            bench.dial()


@pytest.mark.parametrize(("attempts", "sent"), [("1", ["20"]), ("50", [])])
def test_retries_are_raised_and_never_lowered(bench, version, attempts, sent):
    held = dict.fromkeys(("TransactionMessageAttempts", "MessageAttempts"), attempts)
    charger = bench.booted(version, settings=held)
    changed = [(call["key"], call["value"]) for call in charger.calls("ChangeConfiguration")]
    for call in charger.calls("SetVariables"):
        changed += [(d["variable"]["name"], d["attributeValue"]) for d in call["setVariableData"]]
    assert [value for name, value in changed if name in held] == sent


def ghost(bench, version):
    """A session of 2 kWh so far, whose connector fell free at T0 + 1 h."""
    charger = bench.charging(version)
    bench.wait(HOUR / 2)
    charger.sample(wh=7000, watts=4000)
    bench.wait(HOUR / 2)
    charger.state("Available")
    bench.wait(20)
    assert bench.reader()[0][0].ended is None, "its stop may be on its way"
    bench.wait(60)
    charger.call("Heartbeat", {})
    bench.wait(5)
    [(session, kwh)] = bench.reader()
    assert (session.ended.at, kwh) == (T0 + HOUR, 2)
    return charger


@pytest.mark.parametrize("restarts", [False, True])
def test_a_session_on_a_free_connector_is_closed_and_late_news_amends_it(bench, version, restarts):
    charger = ghost(bench, version)
    if restarts:
        bench.restart()
        session, charger = charger.session, bench.dial(version)
        charger.session = session
    charger.sample(wh=8000, stamp=charger.stamp(985))
    assert energies(bench) == [3]
    charger.stop(8500, ago_s=385)
    [(session, kwh)] = bench.reader()
    assert (session.ended.at, kwh, bench.live()) == (T0 + HOUR - 300, 3.5, [])


def test_the_next_start_gives_a_closed_session_its_last_reading(bench):
    ghost(bench, "1.6")
    bench.restart()
    bench.dial().start(8500)
    assert energies(bench) == [0, 3.5]


def test_a_session_that_goes_on_after_it_was_closed_is_steered_again(bench, version):
    charger = ghost(bench, version)
    charger.state("Charging" if version == "1.6" else "Occupied")
    charger.sample(wh=7000, watts=11000)
    [live] = bench.live()
    assert bench.command(bench.last("telemetry")["session"], 6.9)["accepted"]
    assert (charger.allows_kw(), live.user) == ([6.9], "TAG-A")
    bench.wait(HOUR)
    charger.stop(12000)
    assert energies(bench) == [2, 5]


def nameless(charger, wh, id=None):
    values = [{"value": str(wh)}, {"value": "11000", "measurand": "Power.Active.Import"}]
    reading = {
        "connectorId": 1,
        "meterValue": [{"timestamp": charger.stamp(), "sampledValue": values}],
    }
    charger.call("MeterValues", reading | ({} if id is None else {"transactionId": id}))


@pytest.mark.parametrize("id", [None, -1])
def test_readings_with_no_id_are_adopted_from_the_plug_in_and_steered(bench, id):
    charger = bench.charging(script=rejecting(lambda profile: "transactionId" in profile))
    charger.stop(5000)
    charger.state("Available")
    bench.wait(HOUR)
    charger.state("Charging")
    bench.wait(120)
    nameless(charger, 5300, id)
    assert bench.command(bench.last("telemetry")["session"], 6.9)["accepted"]
    assert [limits(profile) for profile in charger.profiles()] == [[(0, 10)]]
    bench.wait(HOUR)
    charger.session = -1
    charger.stop(9000)
    assert energies(bench) == [0, 4]


def test_a_start_that_comes_after_its_readings_is_no_second_session(bench):
    charger = bench.booted()
    charger.state("Charging")
    bench.wait(600)
    nameless(charger, 6000, -1)
    charger.start(5000, ago_s=600)
    bench.wait(HOUR)
    charger.stop(9000)
    [(session, kwh)] = bench.reader()
    assert (kwh, session.user) == (4, "TAG-A")


def test_a_reading_by_the_clock_on_an_idle_connector_is_no_session(bench):
    charger = bench.booted()
    charger.state("Available")
    bench.wait(HOUR)
    reading = {"timestamp": charger.stamp(), "sampledValue": [{"value": "5000"}]}
    charger.call("MeterValues", {"connectorId": 1, "meterValue": [reading]})
    assert bench.reader() == []


def test_a_charger_that_never_got_our_id_is_sent_profiles_without_it(bench):
    charger = bench.charging(script=rejecting(lambda profile: "transactionId" in profile))
    assert not bench.command(charger.session, 6.9)["accepted"]
    nameless(charger, 5000, -1)
    assert bench.command(charger.session, 6.9)["accepted"]
    assert charger.allows_kw() == [6.9]
