import json

import pytest
from click.testing import CliRunner
from hypothesis import settings

from tests.support import REAL_DATA
from wattherd.cli.main import main
from wattherd.domain.settings import Settings
from wattherd.local import servers
from wattherd.runtime.clock import SteppedClock
from wattherd.runtime.service import Context
from wattherd.storage.redis.connection import connect
from wattherd.storage.redis.store import RedisStore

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
def redis(redis_url):
    """A client of a real, empty Redis."""
    with connect(redis_url) as client:
        client.flushall()
        yield client


@pytest.fixture
def mqtt_url(tmp_path):
    """A real, fresh Mosquitto."""
    with servers.mosquitto(tmp_path / "mosquitto", durable=False) as server:
        yield server.url


@pytest.fixture
def make_context(redis):
    """Builds a service's context on a clock that stands still, to call `step` by hand."""

    def make(chosen=None, *, now=0.0, publish=lambda message: None):
        return Context(RedisStore(redis, chosen or Settings()), SteppedClock(now), publish)

    return make
