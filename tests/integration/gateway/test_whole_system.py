"""The gateway as a process, with Mosquitto, ingest and the dispatcher."""

import json
import shutil
import signal
import subprocess
import time
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.support.charge_point import ChargePoint, limits
from tests.support.gateway_bench import T0
from tests.support.loop import Loop
from tests.support.servers import metric, wait_for
from wattherd.domain.settings import Settings
from wattherd.domain.time import to_iso
from wattherd.local.launcher import launch
from wattherd.runtime.config import load_settings, write_settings
from wattherd.simulation.demo.play import STEP_S, STEPPED_CONTROL
from wattherd.simulation.lockstep import LockstepCoordinator
from wattherd.simulation.meters import SimulatedMeters
from wattherd.storage.redis.connection import connect
from wattherd.storage.redis.sessions import RedisSessionStore

HERE = Path(__file__).parent
HOUR = 3600


@pytest.fixture(scope="module")
def independent_charger():
    if not (shutil.which("node") and shutil.which("npm")):
        pytest.skip("the independent OCPP client needs Node.js and npm")
    if not (HERE / "node_modules" / "ocpp-rpc").is_dir():
        options = ["--no-package-lock", "--no-audit", "--no-fund", "--ignore-scripts"]
        subprocess.run(["npm", "install", *options], cwd=HERE, check=True, timeout=120)
    return HERE / "independent_charger.js"


def config_file(folder, **table):
    folder.mkdir(exist_ok=True)
    write_settings(Settings.model_validate(table), folder / "wattherd.toml")
    return folder / "wattherd.toml"


def booked(redis_url):
    """Each ended session's charger and kWh, by its two events."""
    with connect(redis_url) as redis:
        store = RedisSessionStore(redis)
        records = store.records("site", store.changed_since("site", 0)[1])
    return sorted((r.charger, r.ended.meter_kwh - r.started.meter_kwh) for r in records if r.ended)


def test_an_independent_strict_client_is_admitted_steered_and_metered(
    independent_charger, cli_json, tmp_path
):
    ids = {"ocpp1.6": "old", "ocpp2.0.1": "new"}
    circuits = [{"id": id, "parent": "site", "limit_kw": 7} for id in ids.values()]
    config = config_file(tmp_path, nodes=[{"id": "site"}, *circuits])
    with launch(config, throwaway=True) as stack:
        cli_json("tags", "add", "TAG-A", "--config", config)
        stack.start(["gateway", "ingest", "dispatcher"])
        gateway = stack.urls["gateway"]
        for protocol, id in ids.items():
            password = cli_json("chargers", "add", id, "--node", id, "--config", config)["password"]
            argv = ["node", independent_charger, gateway["ocpp_url"], id, password, protocol]
            played = subprocess.run(argv, capture_output=True, text=True, timeout=120)
            assert played.returncode == 0, played.stderr
            seen = json.loads(played.stdout)
            assert (seen["violations"], seen["verdict"]) == ([], "Accepted")
            assert "SendLocalList" in seen["calls"]
            assert seen["profiles"][0]["chargingProfilePurpose"] == "TxDefaultProfile"
            highest_a = max(amps for profile in seen["profiles"] for _, amps in limits(profile))
            assert 6 <= highest_a <= 7000 / 690
        both = [("new", pytest.approx(0.1)), ("old", pytest.approx(0.1))]
        wait_for(lambda: booked(stack.redis_url) == both)
        assert metric(gateway["metrics_url"], "wattherd_ocpp_command_latency_seconds_count") >= 2
        assert metric(gateway["metrics_url"], "wattherd_ocpp_schema_deviations_total") == 0


def test_a_paused_store_keeps_neither_a_boot_nor_a_session_waiting(tmp_path):
    config = config_file(tmp_path, servers={"admit_any_charger": True}, nodes=[{"id": "site"}])
    with launch(config, throwaway=True) as stack:
        stack.start(["gateway", "ingest"])
        bench = SimpleNamespace(urls=[stack.urls["gateway"]], now=time.time())
        with closing(ChargePoint(bench, "box", "1.6")) as charger:
            charger.boot()
        store = stack.children["redis"].process
        store.send_signal(signal.SIGSTOP)
        try:
            with closing(ChargePoint(bench, "box", "1.6")) as charger:
                assert charger.boot()["status"] == "Accepted"
                charger.start(5000, ago_s=3600)
                assert charger.stop(9000) == {}
        finally:
            store.send_signal(signal.SIGCONT)
        wait_for(lambda: booked(stack.redis_url) == [("box", 4)])


def garage(folder, protocol):
    """Eight cars share a fuse that is too small for them, on the demo's stepped clock."""
    ids = [f"bay-{number}" for number in range(8)]
    config = config_file(
        folder,
        servers={"admit_any_charger": True},
        clock={"kind": "stepped", "start": T0},
        control=STEPPED_CONTROL,
        simulator={"sessions": "sessions.csv", "protocol": protocol},
        nodes=[{"id": "site", "limit_kw": 30}],
        chargers=[{"id": id, "node": "site"} for id in ids],
    )
    rows = [
        f"s{n},{to_iso(T0 + 700 + 410 * n)},{to_iso(T0 + 2 * HOUR + 530 * n)},{4 + 3 * n},"
        f"{3.68 if n == 5 else 11.04},{id}"
        for n, id in enumerate(ids)
    ]
    header = "id,arrival,departure,energy_kwh,max_kw,station"
    (folder / "sessions.csv").write_text("\n".join([header, *rows]))
    return config


def test_simulated_ocpp_chargers_charge_as_native_ones_do(redis, redis_url, tmp_path):
    settings = load_settings(garage(tmp_path / "mqtt", "mqtt"))
    loop = Loop(redis, settings, T0, "simulator", "ingest", "dispatcher")
    loop.step()
    loop.run(39 * STEP_S, STEP_S)
    native = booked(redis_url)

    services = ["simulator", "gateway", "ingest", "dispatcher"]
    with launch(garage(tmp_path / "mixed", "mixed"), throwaway=True) as stack:
        stack.start(services)
        with closing(LockstepCoordinator(stack.mqtt_url, services, stack.check)) as coordinator:
            for step in range(40):
                coordinator.advance(T0 + STEP_S * step)
        mixed, url = booked(stack.redis_url), stack.urls["gateway"]["metrics_url"]
        spoken = ("ocpp1.6", "ocpp2.0.1", "ocpp2.1")
        assert [metric(url, "wattherd_ocpp_connections", protocol=p) for p in spoken] == [2] * 3
        assert metric(url, "wattherd_ocpp_schema_deviations_total") == 0
        assert metric(url, "wattherd_ocpp_flags_total", flag="overdraws") == 0
    meters = SimulatedMeters.read(tmp_path / "mixed" / "state")
    native_kwh, mixed_kwh = (sum(kwh for _, kwh in sessions) for sessions in (native, mixed))
    assert len(mixed) == 8
    assert native_kwh > 50
    assert mixed_kwh == pytest.approx(native_kwh, rel=0.01)
    assert mixed_kwh == pytest.approx(sum(meters.session_kwh.values()), abs=0.01)
    assert meters.exceeded_kwh == 0
