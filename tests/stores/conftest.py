"""Tests that need a real store. `make test-stores` runs them, and `make test` does not."""

import pytest

from tests.support import stores


@pytest.fixture(scope="session", params=stores.STORES)
def store(request, tmp_path_factory):
    """Each running store in turn. To choose, parametrize `store` with `indirect=True`."""
    with stores.running(request.param, tmp_path_factory.mktemp(request.param)) as running:
        yield running
