"""A backend behind an outbound proxy: a mock in the fast suite, real ones in the slow one."""

import os
import shutil
import socket
import subprocess
import tempfile
from urllib.parse import quote

import pytest

from gateway.config.schema import BackendSettings
from gateway.dialects.faults import Outcome
from gateway.store.backend.bucket import Backend
from gateway.upstream import ProxyError
from tests.support.credential_sources import KeyService
from tests.support.process import free_port, wait_until
from tests.support.tunnels import USER, TunnelProxy, proxy_url, tls_front

# Each of these is changed by some proxy that reads requests.
KEYS = ["a/../b", "a/./b", "a//b", "100% +~é?#"]


def backend_for(lab, vendor, authority, scheme, **more):
    if scheme == "http":
        return vendor.backend(**more)
    address = tls_front(lab, vendor.address, authority.context_for("oss.test", "*.oss.test"))
    route = {"endpoint": "https://oss.test", "connect_to": address, "ca_file": authority.file}
    return vendor.backend(**route | more)


def assert_round_trips(lab, backend):
    gateway = lab.gateway({"main": backend})
    bucket = gateway.new_bucket()
    bodies = {key: os.urandom(10 ** (2 * index)) * 3 for index, key in enumerate(KEYS)}
    for key, body in bodies.items():
        assert gateway.raw.request("PUT", f"/{bucket}/{quote(key)}", body).status == 200
    for key, body in bodies.items():
        assert gateway.raw.request("GET", f"/{bucket}/{quote(key)}").body == body
    listed = gateway.s3.list_objects_v2(Bucket=bucket)["Contents"]
    assert [each["Key"] for each in listed] == sorted(KEYS)


def failure(lab, settings, kind=ProxyError):
    async def run():
        backend = Backend("main", BackendSettings.model_validate(settings | {"attempts": 1}), 60)
        try:
            await backend.list_buckets()
        finally:
            await backend.upstream.close()

    with pytest.raises(kind) as raised:
        lab.loop.run(run())
    assert raised.value.outcome is Outcome.NOT_SENT
    assert not raised.value.vendor_status
    return raised.value


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_one_tunnel_to_connect_to_carries_every_call(lab, authority, scheme):
    proxy = TunnelProxy(lab)
    backend = backend_for(lab, lab.vendor("oss"), authority, scheme, proxy=proxy.url)
    assert_round_trips(lab, backend)
    assert set(proxy.asked) == {backend["connect_to"]}
    assert len(proxy.asked) < len(KEYS)


def test_without_connect_to_the_proxy_resolves_the_vendors_name(lab, authority):
    proxy = TunnelProxy(lab)
    backend = backend_for(lab, lab.vendor("oss"), authority, "https", proxy=proxy.url)
    proxy.names = {"photos.oss.test:443": backend.pop("connect_to")}
    assert lab.gateway({"main": backend}).raw.request("PUT", "/photos").status == 200
    assert set(proxy.asked) == {"photos.oss.test:443"}


def test_the_vendors_certificate_is_checked_inside_the_tunnel(lab, authority):
    more = {"proxy": TunnelProxy(lab).url, "endpoint": "https://other.test"}
    backend = backend_for(lab, lab.vendor("oss"), authority, "https", **more)
    assert failure(lab, backend, Exception).fault == "tls"


@pytest.mark.parametrize(
    ("setting", "no_proxy", "is_used"),
    [({"proxy": "env"}, "", True), ({"proxy": "env"}, "127.0.0.0/8", False), ({}, "", False)],
)
def test_the_environment_counts_only_with_env(lab, monkeypatch, setting, no_proxy, is_used):
    proxy = TunnelProxy(lab)
    monkeypatch.setenv("HTTP_PROXY", proxy.url)
    monkeypatch.setenv("NO_PROXY", no_proxy)
    gateway = lab.gateway({"main": lab.vendor("cos").backend(**setting)})
    assert gateway.raw.request("PUT", "/photos").status == 200
    assert bool(proxy.asked) is is_used


@pytest.mark.parametrize(
    ("source", "is_proxied"), [("instance", False), ("uri", False), ("oidc", True)]
)
def test_of_the_sources_only_the_token_service_is_behind_the_proxy(lab, source, is_proxied):
    proxy, service = TunnelProxy(lab), KeyService(lab, lab.vendor("oss"))
    gateway = lab.gateway({"main": service.backend(source) | {"proxy": proxy.url}})
    assert gateway.raw.request("PUT", "/photos").status == 200
    assert (service.address in proxy.asked) is is_proxied


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (b"HTTP/1.1 403 Forbidden\r\n\r\n<Error><Code>AccessDenied</Code>", "does not allow"),
        (b"HTTP/1.0 502 Bad Gateway\n\n", "(status 502)"),
        (b"HTTP/1.1 404 Not Found\r\n\r\n", "(status 404)"),
        (b"HTTP/1.1 200 OK\r\n\r\nHTTP/1.1 200 OK\r\n\r\n", "malformed"),
        (b"SSH-2.0\r\n\r\n", "no HTTP answer"),
        (b"", "in time"),
    ],
)
def test_whatever_else_a_proxy_says_is_not_the_vendors_answer(lab, answer, cause):
    proxy = TunnelProxy(lab)
    proxy.answer = answer
    patience = {} if answer else {"connect_timeout_seconds": 0.2}
    assert cause in failure(lab, lab.vendor("oss").backend(proxy=proxy.url, **patience)).cause


def test_a_proxy_that_is_down_is_named(lab):
    address = f"127.0.0.1:{free_port()}"
    error = failure(lab, lab.vendor("oss").backend(proxy=proxy_url(address)))
    assert error.cause == f"the proxy {address} cannot be reached (ConnectionRefusedError)"


def test_a_wrong_password_is_a_503_that_is_logged_without_it(lab, capsys):
    url = proxy_url(TunnelProxy(lab).address, "wrong-secret")
    gateway = lab.gateway({"main": lab.vendor("oss").backend(proxy=url)})
    answer = gateway.raw.request("PUT", "/photos/k", b"x" * 200_000)
    assert answer.outcome == (503, "ServiceUnavailable")
    assert "through its proxy" in answer.text_of("Message")
    log = capsys.readouterr().err
    assert "wants another user name or password" in log
    assert "secret" not in log + answer.body.decode()


REAL_PASSWORD = "secret-8e1f"
REAL_PASSWORD_HASH = "$apr1$gateway$bTkERwQd9yjsUSRnqSkVd/"  # by `openssl passwd -apr1`
TINYPROXY = """
Listen 127.0.0.1
Port {port}
BasicAuth {user} {password}
ConnectPort {allowed}
ConnectPort {dead}
"""
SQUID = """
http_port 127.0.0.1:{port}
visible_hostname proxy.test
dns_nameservers 127.0.0.1
pid_filename none
access_log none
cache_log /dev/null
netdb_filename none
pinger_enable off
shutdown_lifetime 0 seconds
auth_param basic program /usr/lib/squid/basic_ncsa_auth {passwords}
auth_param basic children 1
acl login proxy_auth REQUIRED
acl allowed port {allowed} {dead}
http_access deny !allowed
http_access deny !login
http_access allow all
"""


@pytest.fixture
def passwords():
    """Outside pytest's private folder, since squid gives up root before it reads this."""
    with tempfile.NamedTemporaryFile("w") as file:
        print(f"{USER}:{REAL_PASSWORD_HASH}", file=file, flush=True)
        os.chmod(file.name, 0o644)
        yield file


@pytest.fixture(params=["tinyproxy", "squid"])
def real_proxy(request, tmp_path, passwords):
    started = []

    def start(**ports):
        program = shutil.which(request.param, path=f"{os.environ['PATH']}:/usr/sbin")
        assert program, f"run scripts/install-debian {request.param}"
        port, config = free_port(), tmp_path / "proxy.conf"
        text, flags = (
            (SQUID, ["-N", "-f"]) if request.param == "squid" else (TINYPROXY, ["-d", "-c"])
        )
        login = {"user": USER, "password": REAL_PASSWORD, "passwords": passwords.name}
        config.write_text(text.format(port=port, **login, **ports))
        started.append(subprocess.Popen([program, *flags, config]))

        def is_listening():
            assert started[0].poll() is None
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        wait_until(is_listening)
        return f"127.0.0.1:{port}"

    yield start
    for process in started:
        process.terminate()  # if killed, squid leaves its shared memory behind
        process.wait()


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["http", "https"])
def test_through_a_real_proxy(lab, authority, real_proxy, scheme):
    backend, dead = backend_for(lab, lab.vendor("oss"), authority, scheme), free_port()
    address = real_proxy(allowed=backend["connect_to"].partition(":")[2], dead=dead)
    backend["proxy"] = proxy_url(address, REAL_PASSWORD)
    assert_round_trips(lab, backend)
    for change, cause in [
        ({"proxy": proxy_url(address, "wrong")}, "wants another user name or password"),
        ({"proxy": f"http://{address}"}, "(status 407)"),
        ({"connect_to": f"127.0.0.1:{free_port()}"}, "(status 403)"),
        ({"connect_to": f"127.0.0.1:{dead}"}, "(status 50"),
    ]:
        assert cause in failure(lab, backend | change).cause
