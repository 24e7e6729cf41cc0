import pytest

from tests.gateway.bench import Bench


@pytest.fixture
def make_bench(redis, caplog):
    benches = []

    def make(**options):
        benches.append(Bench(redis, **options))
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
