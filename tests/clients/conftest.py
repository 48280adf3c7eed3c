import shutil
from contextlib import ExitStack
from functools import cache

import pytest

from tests.clients.files import make_tree
from tests.clients.harness import Cloud
from tests.support.process import GatewayProcess
from tests.support.stack import CLOUDS, Lab, gateway_settings


@pytest.fixture(scope="session")
def gateway_for(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clients")
    with ExitStack() as running:
        running.callback(shutil.rmtree, folder)
        lab = Lab(folder)
        running.callback(lab.close)

        @cache
        def start(dialect):
            vendor = lab.vendor(dialect)
            settings = gateway_settings({dialect: vendor.backend()})
            return running.enter_context(GatewayProcess(folder, settings)), vendor

        yield start


@pytest.fixture(params=CLOUDS)
def cloud(request, gateway_for):
    """Also fails the test on a refusal that the tool passed over in silence."""
    cloud = Cloud(*gateway_for(request.param))
    yield cloud
    assert cloud.unexpected_refusals() == set()


@pytest.fixture
def home(tmp_path):
    """A tool's home and working folder. It is removed at once, since it holds large files."""
    home = tmp_path / "home"
    home.mkdir()
    yield home
    shutil.rmtree(home)


@pytest.fixture
def tree(home):
    """Makes the folder to upload, given the size of its one large file."""
    return lambda big_size: make_tree(home / "source", big_size)
