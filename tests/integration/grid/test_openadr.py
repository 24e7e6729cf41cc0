"""Our OpenADR client against OpenLEADR's server, which checks each payload against the XSDs."""

import asyncio
import re
import ssl
import threading
import time
from datetime import UTC, datetime, timedelta

import pytest
import trustme
from aiohttp import web
from openleadr import OpenADRServer, objects
from openleadr.messaging import validate_xml_schema
from openleadr.service import VTNService
from pydantic import ValidationError

from tests.support.loop import Loop
from tests.support.mutation import NAMES, NUMBERS, TIMES, garbled, seeds
from tests.support.servers import wait_for
from wattherd.app.grid_events.intake import GridEvents
from wattherd.domain.errors import InputError
from wattherd.domain.settings import Settings
from wattherd.domain.time import DAY, HOUR
from wattherd.storage.redis.grid_events import RedisGridEventStore
from wattherd.storage.redis.limits import RedisLimitStore
from wattherd.storage.store import LiveStore
from wattherd_grid.openadr import payloads
from wattherd_grid.openadr.events import seconds
from wattherd_grid.openadr.payloads import VtnError
from wattherd_grid.openadr.ven import Ven

pytestmark = pytest.mark.filterwarnings("ignore::aiohttp.web.NotAppKeyWarning")

# The server reads the wall clock.
NOW = time.time() // 1
START = (NOW // HOUR + 2) * HOUR
POWER = objects.PowerAttributes(hertz=50, voltage=230, ac=True)
MEGAWATTS = objects.Measurement("powerReal", "RealPower", "W", scale="M", power_attributes=POWER)
STATED = {"ven_name": "fleet <&>", "node": "feeder", "targets": {"meter-7": "north"}}


def per_kwh(currency):
    return objects.Measurement("currencyPerKWh", "currencyPerKWh", currency, scale="none")


class Vtn:
    def __init__(self, suites=None, poll_s=10, **tls):
        self.answers, self.registrations, self.known, self.canned = {}, [], True, None
        self.server = OpenADRServer(
            "vtn",
            http_port=0,
            ven_lookup=self._look_up,
            requested_poll_freq=timedelta(seconds=poll_s),
            **tls,
        )
        if suites:
            self.server.ssl_context.maximum_version = ssl.TLSVersion.TLSv1_2
            self.server.ssl_context.set_ciphers(suites)
        self.server.add_handler("on_create_party_registration", self._register)
        self.server.app.middlewares.append(self._overhear)
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)
        self._thread.start()
        asyncio.run_coroutine_threadsafe(self.server.run(), self._loop).result(30)
        port = self.server.app_runner.addresses[0][1]
        self.url = f"http{'s' if tls else ''}://127.0.0.1:{port}/OpenADR2/Simple/2.0b"

    def close(self):
        asyncio.run_coroutine_threadsafe(self.server.stop(), self._loop).result(30)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
        del VTNService.ven_lookup

    def _register(self, request):
        self.registrations.append(request)
        self.known = request["ven_name"] == STATED["ven_name"]
        return self.known and ("ven-1", "registration-1")

    def _look_up(self, ven_id):
        fingerprint = self.registrations[-1].get("fingerprint")
        return {"registration_id": "r", "fingerprint": fingerprint} if self.known else None

    @web.middleware
    async def _overhear(self, request, handler):
        for answer in validate_xml_schema(await request.read()).iter("{*}eventResponse"):
            id, *said = (
                answer.findtext(f".//{{*}}{n}") for n in ("eventID", "optType", "responseCode")
            )
            self.answers[id] = " ".join(said)
        if self.canned:
            reply, self.canned = self.canned, None
            return reply
        return await handler(request)

    def offer(self, id, name, type, values, unit=None, targets=None, period=(), **descriptor):
        """Add an event with one value an hour, or put it in place of the one with its id."""
        hour, start = timedelta(hours=1), datetime.fromtimestamp(START, UTC)
        hour = dict(period).get("duration", hour)
        intervals = [objects.Interval(start + n * hour, hour, v) for n, v in enumerate(values)]
        stated = {"modification_number": 0, "event_status": "far", "market_context": "oadr://test"}
        event = objects.Event(
            objects.EventDescriptor(event_id=id, **stated | descriptor),
            [objects.EventSignal(intervals, name, type, "signal", measurement=unit)],
            targets=targets or [{"ven_id": "ven-1"}],
        )
        self.drop(id)
        self.server.add_raw_event("ven-1", event, lambda ven_id, event_id, opt_type: None)
        event.active_period = {"dtstart": start, "duration": len(values) * hour, **dict(period)}

    def drop(self, id):
        listed = self.server.events.get("ven-1", [])
        listed[:] = [event for event in listed if event.event_descriptor.event_id != id]
        self.server.events_updated["ven-1"] = True


@pytest.fixture
def vtn():
    server = Vtn()
    yield server
    server.close()


def settings_for(url, shadow=False, **stated):
    return Settings(
        shadow=shadow,
        nodes=[{"id": "feeder"}, {"id": "north", "parent": "feeder"}],
        grid={"openadr": [{"id": "dso", "url": url, **STATED | stated}]},
    )


@pytest.fixture
def connect(make_context):
    def make(url, publish=lambda message: None, **stated):
        settings = settings_for(url, **stated)
        context = make_context(settings, now=NOW, publish=publish, account="grid")
        return Ven(context, settings.grid.openadr[0], lambda outcome: None)

    return make


@pytest.fixture
def limits(redis):
    """As (node, first hour, last hour, kW)."""
    return lambda: sorted(
        (x.node, (x.start - START) / HOUR, (x.end - START) / HOUR, x.limit_kw)
        for x in RedisLimitStore(redis).get("feeder", NOW)
    )


def test_a_profile_is_revised_and_cancelled(vtn, connect, limits):
    news = []
    ven = connect(vtn.url, news.append)
    ven.poll()
    vtn.offer("cap", "LOAD_DISPATCH", "setpoint", [0.05, 0.02], MEGAWATTS)
    ven.poll()
    assert limits() == [("feeder", 0, 1, 50), ("feeder", 1, 2, 20)]
    assert vtn.answers.pop("cap") == "optIn 200"

    vtn.offer("cap", "LOAD_DISPATCH", "setpoint", [0.03], MEGAWATTS, modification_number=2)
    ven.poll()
    assert limits() == [("feeder", 0, 1, 30)]

    # Even after a restart, an earlier modification does not undo a later one.
    ven = connect(vtn.url, news.append)
    vtn.offer("cap", "LOAD_DISPATCH", "setpoint", [0.09], MEGAWATTS, modification_number=1)
    ven.poll()
    assert limits() == [("feeder", 0, 1, 30)]
    assert vtn.answers.pop("cap") == "optOut 450"
    assert vtn.registrations[-1]["registration_id"] == "registration-1"

    vtn.server.cancel_event("ven-1", "cap")
    ven.poll()
    assert limits() == []
    assert vtn.server.events["ven-1"] == []
    assert [message.topic for message in news] == ["wattherd/v1/areas/feeder/limits"] * 3


def test_overlapping_events_and_one_that_is_no_longer_listed(vtn, connect, limits, redis):
    ven = connect(vtn.url)
    vtn.offer("area", "LOAD_DISPATCH", "setpoint", [40, 40])
    vtn.offer("site", "LOAD_DISPATCH", "setpoint", [10], targets=[{"resource_id": "meter-7"}])
    vtn.offer("first", "ELECTRICITY_PRICE", "price", [0.9], per_kwh("EUR"), priority=1)
    vtn.offer("last", "ELECTRICITY_PRICE", "priceRelative", [0.1, 0.2], per_kwh("EUR"), priority=0)
    ven.poll()
    assert limits() == [("feeder", 0, 2, 40), ("north", 0, 1, 10)]
    periods = [price.period for price in RedisGridEventStore(redis).prices("feeder", NOW)]
    assert [(p.start, p.price_per_mwh, p.surcharge_per_mwh) for p in periods] == [
        (START, 900, None),
        (START + HOUR, None, 200),
    ]
    vtn.drop("area")
    ven.poll()
    assert limits() == [("north", 0, 1, 10)]


def test_levels_deltas_and_multipliers_are_sheds(vtn, connect, redis):
    vtn.offer("level", "SIMPLE", "level", [0, 2, 3])
    vtn.offer("delta", "LOAD_DISPATCH", "delta", [-0.004], MEGAWATTS)
    vtn.offer("x/" * 50, "LOAD_DISPATCH", "multiplier", [0.75])
    connect(vtn.url, payment_per_mwh=300).poll()
    records = {r.event.reference: r for r in RedisGridEventStore(redis).between("feeder")}
    assert [(p.start, p.shed_fraction) for p in records["level"].periods] == [
        (START + HOUR, 0.5),
        (START + 2 * HOUR, 1),
    ]
    assert records["delta"].periods[0].shed_kw == 4
    assert records["x/" * 50].periods[0].shed_fraction == 0.25
    assert {record.event.payment_per_mwh for record in records.values()} == {300}


def test_what_cannot_be_followed_is_opted_out_of_and_a_test_changes_nothing(vtn, connect, redis):
    vtn.offer("test", "SIMPLE", "level", [3], test_event=True)
    vtn.offer("unknown", "CHARGE_STATE", "setpoint", [1])
    vtn.offer("dollars", "ELECTRICITY_PRICE", "price", [1], per_kwh("USD"))
    vtn.offer("more", "LOAD_DISPATCH", "delta", [5])
    vtn.offer("negative", "LOAD_DISPATCH", "setpoint", [-5])
    vtn.offer("elsewhere", "SIMPLE", "level", [1], targets=[{"resource_id": "meter-8"}])
    vtn.offer("another's", "SIMPLE", "level", [1], targets=[{"ven_id": "ven-2"}])
    connect(vtn.url).poll()
    assert vtn.answers == {
        "test": "optIn 200",
        **dict.fromkeys(("unknown", "dollars", "more"), "optOut 460"),
        "negative": "optOut 454",
        **dict.fromkeys(("elsewhere", "another's"), "optOut 462"),
    }
    assert RedisGridEventStore(redis).between("feeder") == []


def test_shadow_mode_and_the_operator_opt_out(vtn, connect, limits, redis):
    vtn.offer("cap", "LOAD_DISPATCH", "setpoint", [5])
    connect(vtn.url, shadow=True).poll()
    assert (vtn.answers["cap"], limits()) == ("optOut 451", [])
    connect(vtn.url).poll()
    assert vtn.answers["cap"] == "optIn 200"
    events = GridEvents(LiveStore(redis, settings_for(vtn.url)))
    events.cancel(events.events.between("feeder")[0], "api", NOW)
    connect(vtn.url).poll()
    assert (vtn.answers["cap"], limits()) == ("optOut 451", [])


def test_an_open_end_and_a_random_start(vtn, connect, limits):
    period = {"duration": timedelta(0), "tolerance": {"startafter": timedelta(minutes=30)}}
    vtn.offer("open", "LOAD_DISPATCH", "setpoint", [5], period=period)
    connect(vtn.url).poll()
    [(_, start, end, _)] = before = limits()
    assert 0 < start < 0.5
    assert end - start == pytest.approx(31 * DAY / HOUR)
    connect(vtn.url).poll()
    assert limits() == before


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        ({"status": 503}, "HTTP status 503"),
        ({"text": "<html>Sign in</html>"}, "not an OpenADR"),
        ({"text": "<a>"}, "not plain XML"),
        ({"text": '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>'}, "not plain XML"),
        ({"body": b" " * (2**23 + 1)}, "over 8 MiB"),
    ],
)
def test_events_stay_through_a_bad_reply_and_a_lost_change_is_fetched(
    vtn, connect, limits, reply, cause
):
    ven = connect(vtn.url)
    vtn.offer("cap", "LOAD_DISPATCH", "setpoint", [5])
    ven.poll()
    vtn.offer("cap", "LOAD_DISPATCH", "setpoint", [7], modification_number=1)
    vtn.server.events_updated["ven-1"], vtn.canned = False, web.Response(**reply)
    with pytest.raises(VtnError, match=cause):
        ven.poll()
    assert (ven.in_touch, limits()) == (False, [("feeder", 0, 1, 5)])
    ven.poll()
    assert (ven.in_touch, limits()) == (True, [("feeder", 0, 1, 7)])


def test_a_damaged_listing_is_answered_or_refused_whole(vtn, connect, monkeypatch):
    ven, outcomes = connect(vtn.url), set()
    vtn.offer("cap", "LOAD_DISPATCH", "setpoint", [0.05, 0.02], MEGAWATTS, priority=1)
    vtn.offer("price", "ELECTRICITY_PRICE", "price", [0.9], per_kwh("EUR"))
    ven.poll()
    listing = ven._link.tell("EiEvent", payloads.request_events("ven-1"))
    values = list(re.finditer(rb"(?<=>)[^<\s][^<]*", listing))

    def overhear(service, payload):
        outcomes.update(re.findall(rb"optIn|optOut", payload))

    monkeypatch.setattr(ven._link, "tell", overhear)
    for random in seeds(40):
        value, odd = random.choice(values), str(random.choice(NUMBERS + TIMES + NAMES))
        damaged = listing[: value.start()] + odd.encode(errors="replace") + listing[value.end() :]
        try:
            reply = payloads.read_reply(random.choice((damaged, garbled(random, listing))))
        except VtnError:
            outcomes.add("refused")
        else:
            ven._take(reply, NOW)
    assert outcomes == {b"optIn", b"optOut", "refused"}


def test_it_registers_again_when_asked_and_reports_a_refusal(vtn, connect):
    ven = connect(vtn.url)
    ven.poll()
    vtn.known = False
    ven.poll()
    ven.poll()
    assert (len(vtn.registrations), ven.in_touch) == (2, True)
    with pytest.raises(VtnError, match="did not register the name 'stranger'"):
        connect(vtn.url, ven_name="stranger").poll()


def test_a_cancelled_registration_ends_its_events(vtn, connect, limits):
    ven = connect(vtn.url)
    vtn.offer("cap", "LOAD_DISPATCH", "setpoint", [5])
    ven.poll()
    ids = {"request_id": "1", "registration_id": "registration-1", "ven_id": "ven-1"}
    vtn.canned = web.Response(text=VTNService._create_message("oadrCancelPartyRegistration", **ids))
    ven.poll()
    assert (ven.in_touch, limits()) == (False, [])


@pytest.mark.parametrize(
    "type", ["oadrRegisteredReport", "oadrCreatedReport", "oadrCanceledReport"]
)
def test_answers_about_reports_fit_the_schema(type):
    assert (
        validate_xml_schema(payloads.response(type, "ven", "1")).find(f".//{{*}}{type}") is not None
    )


def secure_vtn(folder, key_type=trustme.KeyType.ECDSA, suites=None):
    """A server with OpenLEADR's defaults, so it checks signatures; and the PEM files."""
    authority, files = trustme.CA(), {name: folder / name for name in ("ca", "vtn", "ven")}
    authority.cert_pem.write_to_path(files["ca"])
    for name, identity in (("vtn", "127.0.0.1"), ("ven", "ven.example")):
        issued = authority.issue_cert(identity, key_type=key_type)
        issued.private_key_and_cert_chain_pem.write_to_path(files[name])
    tls = {"http_cert": files["vtn"], "http_key": files["vtn"], "http_ca_file": files["ca"]}
    return Vtn(suites, **tls), files


@pytest.mark.parametrize(
    ("key_type", "suite"),
    [(trustme.KeyType.RSA, "AES128-SHA256"), (trustme.KeyType.ECDSA, "ECDHE-ECDSA-AES128-SHA256")],
)
def test_signed_payloads_over_each_suite_of_the_profile(key_type, suite, tmp_path, connect, limits):
    vtn, files = secure_vtn(tmp_path, key_type, suite)
    tls = {"ca_file": files["ca"], "cert_file": files["ven"]}
    try:
        vtn.offer("cap", "LOAD_DISPATCH", "setpoint", [5])
        with pytest.raises(VtnError):
            connect(vtn.url, sign=False, **tls).poll()
        assert limits() == []
        connect(vtn.url, **tls).poll()
        assert (limits(), vtn.server.event_callbacks) == ([("feeder", 0, 1, 5)], {})
        assert [request["xml_signature"] for request in vtn.registrations] == [False, True]
    finally:
        vtn.close()


@pytest.mark.parametrize(
    ("asked_s", "stated", "wait_s"),
    [(300, {}, 300), (300, {"poll_s": 10}, 300), (5, {}, 5), (5, {"poll_s": 60}, 60)],
)
def test_it_polls_no_more_often_than_the_server_asks(asked_s, stated, wait_s, connect):
    vtn, waits = Vtn(poll_s=asked_s), []
    try:
        ven = connect(vtn.url, **stated)
        ven.stopping.wait = lambda seconds: waits.append(seconds) or len(waits) > 2
        ven.run()
    finally:
        vtn.close()
    assert waits == [0, wait_s, wait_s]


def test_the_service_polls_over_mutual_tls(redis, tmp_path, connect, limits):
    vtn, files = secure_vtn(tmp_path)
    settings = settings_for(vtn.url, ca_file=files["ca"], cert_file=files["ven"])
    loop = Loop(redis, settings, NOW, "grid")
    try:
        vtn.offer("cap", "LOAD_DISPATCH", "setpoint", [5])
        with pytest.raises(VtnError, match="CERTIFICATE_VERIFY_FAILED"):
            connect(vtn.url, cert_file=files["ven"]).poll()
        assert loop.metric("grid", "wattherd_openadr_up", vtn="dso") == 0
        loop.step()
        wait_for(lambda: loop.metric("grid", "wattherd_openadr_up", vtn="dso"))
        assert limits() == [("feeder", 0, 1, 5)]
    finally:
        loop.stop("grid")
        vtn.close()
    with pytest.raises(InputError, match=r"missing.*not a usable PEM"):
        connect(vtn.url, cert_file=tmp_path / "missing")


def test_settings_refuse_plain_http_to_another_machine():
    with pytest.raises(ValidationError, match="use https"):
        settings_for("http://vtn.example/OpenADR2/Simple/2.0b")


def test_durations():
    assert [seconds(d) for d in ("PT0S", "P1DT2H3M4S", "P2W", "PT1.5S")] == [0, 93784, 1209600, 1.5]
    for bad in ("", "-PT1H", "1 hour"):
        with pytest.raises(ValueError, match="not a duration"):
            seconds(bad)
