import pytest

from tests.console.garage import Site


@pytest.fixture
def make_site(redis, tmp_path, request):
    def make(**settings):
        site = Site(redis, tmp_path, **settings)
        request.addfinalizer(site.exits.close)
        return site

    return make


@pytest.fixture
def site(make_site):
    return make_site()
