import os
import signal
from contextlib import suppress

import pytest
import trustme

from tests.support.process import COMMAND, GatewayProcess
from tests.support.stack import gateway_settings


@pytest.fixture
def vendor(lab):
    return lab.vendor("oss", proxied=True)


@pytest.fixture
def launch(tmp_path, vendor):
    """Starts a gateway process in front of `vendor`, and ends it and its workers afterwards."""
    started = []

    def start(popen=None, command=COMMAND, **settings):
        content = gateway_settings({"main": vendor.backend()}) | settings
        popen = {"env": os.environ | {"TMPDIR": str(tmp_path)}, "process_group": 0, **(popen or {})}
        started.append(GatewayProcess(tmp_path, content, command, **popen))
        return started[-1].start()

    yield start
    for gateway in started:
        if gateway.process.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(gateway.process.pid, signal.SIGKILL)
        gateway.process.wait()


@pytest.fixture
def authority():
    return trustme.CA()


@pytest.fixture
def ca_file(authority, tmp_path):
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    return str(tmp_path / "ca.pem")
