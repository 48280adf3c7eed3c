"""A vendor that breaks off or garbles the TLS handshake."""

import socket
import ssl
from contextlib import suppress

import pytest

from gateway.config.schema import BackendSettings
from gateway.dialects.faults import Fault, Outcome, VendorError
from gateway.upstream.pool import Pool
from tests.faults import blocking
from tests.faults.test_pool import GET
from tests.support.stack import backend_settings
from tests.support.tunnels import Authority, TunnelProxy

pytestmark = pytest.mark.usefixtures("transports")

CLOSE_NOTIFY = b"\x15\x03\x03\x00\x02\x01\x00"
# How much of its first flight the vendor sends. None: it does not even wait for the greeting.
POINTS = {"at once": None, "greeted": 0, "in a record": 20, "in the flight": -30, "after": 10**6}


def close(connection):
    connection.shutdown(socket.SHUT_WR)
    while connection.recv(65536):
        pass


def breaking_off(lab, point, end, **more):
    authority = Authority(lab.folder)
    context = authority.context_for("oss.test")
    if point == "after":  # in TLS 1.3 the client's side of the handshake would be over
        context.maximum_version = ssl.TLSVersion.TLSv1_2

    def handle(connection):
        if POINTS[point] is not None:
            incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
            tls = context.wrap_bio(incoming, outgoing, server_side=True)
            while not outgoing.pending:
                incoming.write(blocking.read(connection, 1))
                with suppress(ssl.SSLWantReadError):
                    tls.do_handshake()
            connection.sendall(outgoing.read()[: POINTS[point]])
        end(connection)

    tls = {"endpoint": "https://oss.test", "ca_file": authority.file}
    return backend_settings("oss", blocking.serve(lab, handle), **tls, **more)


def fault_of(lab, settings):
    async def run():
        pool = Pool(BackendSettings.model_validate(settings), "https")
        with pytest.raises(VendorError) as raised:
            await pool.exchange(GET, b"", 20)
        await pool.close()
        return raised.value.fault, raised.value.outcome

    return lab.loop.run(run())


@pytest.fixture(params=["direct", "tunnel"])
def route(request, lab):
    return {"proxy": TunnelProxy(lab).url} if request.param == "tunnel" else {}


@pytest.mark.parametrize("end", [close, blocking.reset])
@pytest.mark.parametrize("point", POINTS)
def test_a_handshake_that_is_broken_off_may_go_better_next_time(lab, caplog, route, point, end):
    settings = breaking_off(lab, point, end, **route)
    assert fault_of(lab, settings) == (Fault.CONNECT, Outcome.NOT_SENT)
    assert not caplog.records


@pytest.mark.parametrize("point", ["greeted", "after"])
@pytest.mark.parametrize(
    ("last_words", "fault"),
    [(CLOSE_NOTIFY, Fault.CONNECT), (b"HTTP/1.1 400 Bad Request\r\n\r\n", Fault.TLS)],
    ids=["a farewell", "not TLS"],
)
def test_only_what_is_not_tls_needs_an_operator(lab, caplog, route, point, last_words, fault):
    def end(connection):
        connection.sendall(last_words)
        close(connection)

    assert fault_of(lab, breaking_off(lab, point, end, **route)) == (fault, Outcome.NOT_SENT)
    assert not caplog.records


def test_a_put_is_tried_again_after_a_broken_handshake(lab, capsys, caplog):
    raw = lab.gateway({"oss": breaking_off(lab, "greeted", close)}).raw
    assert raw.request("PUT", "/photos/k", bytes(100_000)).outcome == (503, "ServiceUnavailable")
    assert capsys.readouterr().err.count("backend_fault") == 3
    assert not caplog.records
