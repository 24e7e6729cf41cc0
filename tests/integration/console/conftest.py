from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.console_site import Site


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
