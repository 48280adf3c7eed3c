"""Clients that stall are dropped, those that move are not, and too many are told to slow down."""

import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from tests.front.wire import UNSIGNED, Put, connect, head, read_answer, read_until_closed
from tests.support.stack import Lab
from tests.support.uploads import MIB, random_bytes

PATIENCE = 1.5
BIG = random_bytes(16 * MIB, seed=1)  # more than the kernel's socket buffers hold


def idle_from_the_start(raw, bucket):
    with connect(raw) as connection:
        assert read_until_closed(connection) == b""


def idle_after_a_request(raw, bucket):
    with connect(raw) as connection:
        connection.sendall(head("GET", "/", raw.sign("GET", "/")))
        assert read_answer(connection).status == 200
        assert read_until_closed(connection) == b""


def head_that_never_ends(raw, bucket):
    with connect(raw) as connection, pytest.raises(ConnectionError):
        connection.sendall(b"GET / HTTP/1.1\r\na: ")
        for _ in range(300):
            connection.sendall(b"x")
            time.sleep(0.1)


def stalled_upload(raw, bucket, size=100):
    put = Put.of(raw, f"/{bucket}/stalled-{size}", bytes(size), UNSIGNED)
    with connect(raw) as connection:
        connection.sendall(put.head + put.body[:-1])
        assert read_answer(connection).outcome == (400, "RequestTimeout")
    assert raw.request("GET", put.target).outcome == (404, "NoSuchKey")


def stalled_streamed_upload(raw, bucket):
    stalled_upload(raw, bucket, 300_000)


def slow_upload(raw, bucket):
    put = Put.of(raw, f"/{bucket}/slow", BIG[:300_000])
    with connect(raw) as connection:
        connection.sendall(put.head)
        for start in range(0, 300_000, 7500):
            connection.sendall(put.body[start : start + 7500])
            time.sleep(PATIENCE / 15)
        assert read_answer(connection).status == 200
    assert raw.request("GET", put.target).body == put.body


def start_download(raw, bucket):
    connection, target = socket.socket(), f"/{bucket}/big"
    connection.settimeout(30)
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16 * 1024)
    connection.connect(raw.address)
    connection.sendall(head("GET", target, raw.sign("GET", target) | {"Connection": "close"}))
    return connection


def stalled_reader(raw, bucket):
    with start_download(raw, bucket) as connection:
        assert connection.recv(12) == b"HTTP/1.1 200"
        time.sleep(PATIENCE * 3)
        assert len(read_until_closed(connection)) < len(BIG)


def slow_reader(raw, bucket):
    with start_download(raw, bucket) as connection:
        received = b""
        for _ in range(40):
            received += connection.recv(32 * 1024)
            time.sleep(PATIENCE / 15)
        assert (received + read_until_closed(connection)).endswith(BIG)


CLIENTS = [
    *(idle_from_the_start, idle_after_a_request, head_that_never_ends),
    *(stalled_upload, stalled_streamed_upload, slow_upload, stalled_reader, slow_reader),
]


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    """The clients mostly wait, so they all run at once."""
    lab = Lab(tmp_path_factory.mktemp("timeouts"))
    backends = {"oss": lab.vendor("oss").backend(stall_seconds=PATIENCE * 2)}
    gateway = lab.gateway(backends, limits={"idle_seconds": PATIENCE, "stall_seconds": PATIENCE})
    bucket = gateway.new_bucket()
    assert gateway.raw.request("PUT", f"/{bucket}/big", BIG).status == 200
    with ThreadPoolExecutor(len(CLIENTS)) as pool:
        yield {client: pool.submit(client, gateway.raw, bucket) for client in CLIENTS}
    lab.close()


@pytest.mark.parametrize("client", CLIENTS)
def test_client(outcomes, client):
    outcomes[client].result()


def test_requests_above_the_allowance_get_slow_down(lab):
    gateway = lab.gateway(lab.vendor("oss"), limits={"max_requests": 2})
    raw, target = gateway.raw, f"/{gateway.new_bucket()}/k"
    put = Put.of(raw, target, b"data", headers={"Expect": "100-continue"})
    with ExitStack() as stack:
        held = [stack.enter_context(connect(raw)) for _ in range(2)]
        for connection in held:
            connection.sendall(put.head)
            assert connection.recv(100).startswith(b"HTTP/1.1 100")
        assert raw.request("GET", target).outcome == (503, "SlowDown")
        for connection in held:
            connection.sendall(put.body)
            assert read_answer(connection).status == 200
            assert raw.request("GET", target).body == b"data"
