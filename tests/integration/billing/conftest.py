import pytest

from tests.support.billing_site import Garage


@pytest.fixture
def build(redis, redis_url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *args, **tables: Garage(redis, redis_url, tmp_path, *args, **tables)
