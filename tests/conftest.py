import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from click.testing import CliRunner
from hypothesis import settings

from tests.support import REAL_DATA
from tests.support.accounts import as_service
from tests.support.billing_site import Garage
from tests.support.console_site import Site
from tests.support.depot import ALL, Depot
from tests.support.gateway_bench import Bench
from tests.support.office_site import Office
from tests.support.postgres import running_postgres
from wattherd.cli.main import main
from wattherd.domain.settings import Settings
from wattherd.local import servers
from wattherd.runtime.clock import LOCKSTEP, SteppedClock
from wattherd.runtime.config import write_settings
from wattherd.runtime.service import Context
from wattherd.storage.redis.connection import check_rights, connect
from wattherd.storage.store import LiveStore
from wattherd_gateway import background_sync

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The publishers' files, which are not ours to ship."""
    if not REAL_DATA.is_dir():
        pytest.skip("the real data sets are not in ../shared/data")
    return REAL_DATA


@pytest.fixture
def cli():
    """Runs a command in this process and returns click's result."""
    return lambda *args: CliRunner().invoke(main, [str(a) for a in args], catch_exceptions=False)


@pytest.fixture
def cli_json(cli):
    """Runs a command with --json, which must succeed, and returns what it printed."""

    def run(*args):
        result = cli(*args, "--json")
        assert result.exit_code == 0, result.stderr
        return json.loads(result.stdout)

    return run


@pytest.fixture(scope="session")
def redis_url(tmp_path_factory):
    with servers.redis(tmp_path_factory.mktemp("redis"), durable=False) as server:
        yield server.url


@pytest.fixture
def redis(redis_url, tmp_path, monkeypatch):
    """A client of a real, empty Redis, and a folder in which the default database is empty too."""
    monkeypatch.chdir(tmp_path)
    with connect(redis_url) as client:
        client.flushall()
        client.acl_log_reset()
        yield client
    check_rights(redis_url)


@pytest.fixture(scope="session")
def postgres():
    with running_postgres() as server:
        yield server


@pytest.fixture
def mqtt_url(tmp_path):
    """A real, fresh Mosquitto."""
    with servers.mosquitto(tmp_path / "mosquitto", durable=False) as server:
        yield server.url


@pytest.fixture
def make_context(redis):
    """Builds a service's context on a clock that stands still, to call `step` by hand."""

    def make(chosen=None, *, now=0.0, publish=lambda message: None, pacing=LOCKSTEP, account=None):
        clock, chosen = SteppedClock(now, pacing), chosen or Settings()
        client = as_service(redis, account, chosen) if account else redis
        return Context(LiveStore(client, chosen, clock.now), clock, publish)

    return make


@pytest.fixture
def make_garage(redis, redis_url, tmp_path):
    return lambda *args, **tables: Garage(redis, redis_url, tmp_path, *args, **tables)


@pytest.fixture(scope="module")
def close_later():
    """A server idles for a fifth of a second as it stops, which the next test need not wait for."""
    closing = []
    with ThreadPoolExecutor() as threads:
        yield lambda site: closing.append(threads.submit(site.exits.close))
    for closed in closing:
        closed.result()


@pytest.fixture
def make_site(redis, tmp_path, request, close_later):
    def make(**settings):
        site = Site(redis, tmp_path, **settings)
        request.addfinalizer(lambda: close_later(site))
        return site

    return make


@pytest.fixture
def site(make_site):
    return make_site()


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


@pytest.fixture
def depot(redis, tmp_path):
    return lambda *services, **settings: Depot(redis, tmp_path, services or ALL, **settings)


@pytest.fixture
def office(make_garage):
    office = Office(make_garage)
    with office.exits:
        yield office
