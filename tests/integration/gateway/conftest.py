import pytest

from tests.support.gateway_bench import Bench
from wattherd.runtime.config import write_settings
from wattherd_gateway import background_sync


@pytest.fixture
def make_bench(redis, caplog, tmp_path):
    benches = []

    def make(**options):
        benches.append(Bench(redis, tmp_path / "state", **options))
        benches[-1].add_gateway()
        return benches[-1]

    yield make
    for bench in benches:
        bench.close()
    assert [r.getMessage() for r in caplog.get_records("call") if r.levelname == "ERROR"] == []


@pytest.fixture
def bench(make_bench):
    return make_bench()


@pytest.fixture(params=["1.6", "2.0.1"])
def version(request):
    return request.param


@pytest.fixture
def operate(make_bench, redis_url, tmp_path, monkeypatch):
    """A gateway that admits nobody unasked, with the config file where commands find it."""
    monkeypatch.setenv("WATTHERD_CONFIG", str(tmp_path / "wattherd.toml"))
    monkeypatch.setenv("WATTHERD_REDIS_URL", redis_url)
    monkeypatch.setattr(background_sync, "POLL_S", 0.02)
    monkeypatch.setattr(background_sync, "REFRESH_S", 0.02)

    def start(admit_any=False, **options):
        bench = make_bench(admit_any=admit_any, **options)
        write_settings(bench.settings, tmp_path / "wattherd.toml")
        return bench

    return start
