"""A charger that waits to be started, and one that goes out of service."""

from contextlib import closing

import pytest

from tests.support.charge_point import REJECTED, soon
from tests.support.gateway_bench import refusal
from wattherd.app.drivers import put_accounts
from wattherd.domain.drivers import Account
from wattherd.runtime.service import Context
from wattherd.storage.store import LiveStore
from wattherd_dispatcher.service import Dispatcher

PLUGGED_IN = {"1.6": "Preparing", "2.0.1": "Occupied"}


def tags_started(charger):
    old, new = charger.calls("RemoteStartTransaction"), charger.calls("RequestStartTransaction")
    return [call["idTag"] for call in old] + [call["idToken"]["idToken"] for call in new]


def test_a_waiting_car_is_reported_and_left_alone(bench, version):
    charger = bench.booted(version)
    charger.state(PLUGGED_IN[version])
    bench.wait(90)
    assert (bench.last("status")["car_waiting"], tags_started(charger)) == (True, [])
    charger.start()
    assert not bench.last("status")["car_waiting"]


@pytest.mark.parametrize(
    ("quirks", "tag"), [([], "FLAT-7"), (["--quirk", "start_tag=0012"], "0012")]
)
def test_a_charger_starts_by_itself_once_for_each_plug_in(operate, cli_json, version, quirks, tag):
    bench = operate()
    owner = Account(id="flat", tags=["flat-7"], bays=["CP-1"])
    put_accounts(LiveStore(bench.redis, bench.settings), [owner], bench.now)
    cli_json(
        "chargers", "add", "CP-1", "--security-profile", 0, "--quirk", "auto_start=true", *quirks
    )
    charger = bench.dial(version)
    charger.state(PLUGGED_IN[version])
    assert soon(lambda: tags_started(charger)) == [tag]
    assert "Accepted" in str(charger.start(tag=tag))
    charger.stop(5000)
    charger.state(PLUGGED_IN[version])
    bench.wait(60)
    assert tags_started(charger) == [tag], "the driver has stopped it"
    charger.state("Available")
    charger.state(PLUGGED_IN[version])
    soon(lambda: tags_started(charger) == [tag, tag])


@pytest.mark.parametrize("then", ["stop", "silence", "readings"])
def test_after_a_power_cut_the_car_is_started_again_unless_it_goes_on(make_bench, version, then):
    bench = make_bench(quirks=[{"auto_start": True, "start_tag": "T"}])
    before = bench.charging(version)
    bench.wait(600)
    charger = bench.booted(version)
    charger.session = before.session
    charger.state(PLUGGED_IN[version])
    if then == "stop":
        charger.stop(6000)
    for _ in range(4):
        bench.wait(30)
        charger.sample(wh=6000) if then == "readings" else charger.call("Heartbeat", {})
    bench.wait(5)
    assert set(tags_started(charger)) == (set() if then == "readings" else {"T"})


def test_a_quirk_does_not_lock_a_charger_out_of_the_sandbox(operate, cli_json):
    bench = operate(admit_any=True)
    assert cli_json("chargers", "add", "CP-1", "--quirk", "auto_start=true")["password"] is None
    assert bench.dial().boot()["status"] == "Accepted"


def test_a_transaction_that_began_at_the_plug_in_is_given_its_tag(make_bench):
    bench = make_bench(quirks=[{"auto_start": True, "start_tag": "T"}])
    charger = bench.booted("2.0.1")
    charger.session = "t"
    charger.call(*charger.event("Started", state="EVConnected", evse={"id": 1}))
    assert soon(lambda: tags_started(charger)) == ["T"]


@pytest.mark.parametrize(("quirks", "tries"), [({"start_tag": "T"}, 3), ({}, 0)])
def test_a_start_that_fails_is_flagged_and_tried_only_a_few_times(make_bench, quirks, tries):
    bench = make_bench(quirks=[{"auto_start": True, **quirks}])
    charger = bench.booted(script={"RemoteStartTransaction": lambda _: REJECTED})
    charger.state("Preparing")
    for _ in range(8):
        bench.wait(20)
    assert (len(tags_started(charger)), bench.flagged("not_started")) == (tries, 1)


def test_a_removed_charger_is_shut_then_handed_back_clean_then_forgotten(
    operate, cli_json, version
):
    bench = operate(node={"limit_a": 50})
    password = cli_json("chargers", "add", "CP-2")["password"]
    cli_json("tags", "add", "TAG-A")
    context = Context(
        LiveStore(bench.redis, bench.settings),
        bench.clock,
        lambda received: bench.deliver([received]),
    )

    def steer_until(condition):
        soon(
            lambda: (
                bench.wait(10) or dispatcher.step(bench.now, []) or bench.settle() or condition()
            )
        )

    def state_comes_to(wanted):
        steer_until(lambda: [r["state"] for r in cli_json("chargers", "list")["removed"]] == wanted)

    with closing(Dispatcher(context)) as dispatcher:
        before = bench.booted(version, id="CP-2", password=password)
        before.state("Available")
        steer_until(lambda: before.allows_kw(600, started_at=bench.now) == [11.04])
        before.close()
        assert cli_json("chargers", "remove", "CP-2")["state"] == "shutting"
        state_comes_to(["shutting"])
        assert [row["id"] for row in cli_json("chargers", "list")["chargers"]] == ["CP-1"]

        charger = bench.booted(version, id="CP-2", password=password)
        state_comes_to(["shut"])
        assert charger.allows_kw(600, 10**6, started_at=bench.now) == [0, 0]
        assert not charger.calls("SendLocalList")[-1].get("localAuthorizationList")
        assert charger.calls("ClearCache")
        assert "Invalid" in str(charger.start())
        charger.stop(5000)

        assert cli_json("chargers", "remove", "CP-2", "--hand-back")["state"] == "handing-back"
        state_comes_to(["handed-back"])
        assert charger.stack.profiles == ()

        cli_json("chargers", "add", "CP-2")
        state_comes_to([])
        steer_until(lambda: charger.allows_kw(0, 600, started_at=bench.now) == [0, 11.04])
        steer_until(lambda: charger.calls("SendLocalList")[-1].get("localAuthorizationList"))

    assert cli_json("chargers", "remove", "CP-2", "--gone")["state"] == "gone"
    assert charger.closed.wait(30)
    assert refusal(bench, id="CP-2", password=password) == 404
