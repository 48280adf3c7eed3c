import os
import socket

import pytest

from tests.support.tunnels import Authority


@pytest.fixture(autouse=True)
def only_loopback(monkeypatch):
    """Whatever a test or a library gets wrong, no default URL is reached from this process."""
    for name in list(os.environ):
        if name.startswith(("ALIBABA_CLOUD_", "TKE_", "TENCENTCLOUD_")):
            monkeypatch.delenv(name)
    resolve, connect, strays = socket.getaddrinfo, socket.socket.connect, []

    def check(host):
        if host != "127.0.0.1":
            strays.append(host)
            raise OSError(f"{host} is not loopback")

    monkeypatch.setattr(socket, "getaddrinfo", lambda h, *a, **k: check(h) or resolve(h, *a, **k))
    monkeypatch.setattr(socket.socket, "connect", lambda s, to: check(to[0]) or connect(s, to))
    yield
    assert not strays


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path)
