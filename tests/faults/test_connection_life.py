"""When a connection to the vendor is taken, and when it is given up."""

import asyncio
import queue
import socket
import threading

import pytest

from gateway.config.schema import BackendSettings
from gateway.dialects.faults import Outcome, translate
from gateway.upstream import connection as connections
from gateway.upstream.client import Upstream
from gateway.upstream.dialer import Dialer
from gateway.upstream.pool import Pool
from tests.faults import blocking, wire
from tests.faults.test_pool import GET
from tests.simulator.machine import network
from tests.simulator.machine.loop import Process, VirtualLoop
from tests.support.clients import refusal
from tests.support.proxy import answer, vendor_error, vendor_error_body
from tests.support.stack import CLOUDS, backend_settings
from tests.support.uploads import random_bytes

UNAVAILABLE = (503, "ServiceUnavailable")


@pytest.mark.parametrize("kind", ["put", "part"])
def test_a_connection_that_closes_before_the_clients_body_comes_is_not_missed(
    lab, monkeypatch, kind
):
    vendor, opened = lab.vendor("oss"), []
    is_awaited, stream = threading.Event(), Upstream.stream

    def noted(upstream, call, chunks, *rest):
        async def noted_chunks():
            is_awaited.set()
            async for chunk in chunks:
                yield chunk

        return stream(upstream, call, noted_chunks(), *rest)

    async def handle(reader, writer):
        opened.append((writer, asyncio.current_task()))
        await wire.relay(reader, writer, vendor.address, lambda piece: asyncio.sleep(0))

    async def close_all():
        """Ends once the gateway has closed its side too."""
        for writer, relaying in opened:
            writer.write_eof()
            await relaying

    monkeypatch.setattr(Upstream, "stream", noted)
    backend = vendor.backend(connect_to=wire.serve(lab, handle), attempts=1)
    gateway = lab.gateway({"oss": backend}, limits={"held_put_bytes": 0})
    bucket, data = gateway.new_bucket(), random_bytes(1_000_000)
    target = f"/{bucket}/k"
    if kind == "part":
        upload = gateway.s3.create_multipart_upload(Bucket=bucket, Key="k")["UploadId"]
        target += f"?partNumber=1&uploadId={upload}"
    headers = gateway.raw.sign("PUT", target, data) | {"Content-Length": str(len(data))}
    client = gateway.raw.start("PUT", target, b"", headers)
    assert is_awaited.wait(30)
    lab.loop.run(close_all())
    client.send(data)
    assert client.getresponse().status == 200
    client.close()
    if kind == "put":
        assert gateway.raw.request("GET", target).body == data


PAGE = b"<html><body>Try again</body></html>"
NOT_DELIVERED = {
    f"{status} {name}": blocking.reply(status, body, *lines)
    for status in (408, 421)
    for name, body, lines in [
        ("bare", b"", []),
        ("page", PAGE, ["Content-Type: text/html"]),
        ("document", vendor_error_body("oss", "InvalidRequest"), []),
    ]
} | {"400 RequestTimeout": blocking.reply(400, vendor_error_body("oss", "RequestTimeout"))}


@pytest.mark.parametrize("name", NOT_DELIVERED)
def test_a_read_that_did_not_get_through_is_tried_on_other_connections(lab, name):
    asked_on = []

    def handle(connection):
        while blocking.read_head(connection):
            asked_on.append(connection)
            connection.sendall(NOT_DELIVERED[name])

    raw = lab.gateway({"oss": blocking.backend(lab, handle)}).raw
    assert raw.request("GET", "/photos/k").outcome == UNAVAILABLE
    assert len(asked_on) == len(set(asked_on)) == 3


@pytest.mark.parametrize("status", [408, 421])
def test_one_such_answer_is_hidden_from_a_read(stack, s3, bucket, status):
    s3.put_object(Bucket=bucket, Key="k", Body=b"data")
    stack.proxy.on(lambda each: each.method == "HEAD", answer(status), times=1)
    assert s3.head_object(Bucket=bucket, Key="k")["ContentLength"] == 4
    stack.proxy.on(lambda each: each.method == "GET", answer(status), times=1)
    assert s3.get_object(Bucket=bucket, Key="k")["Body"].read() == b"data"


@pytest.mark.on(*CLOUDS)
def test_a_put_is_sent_again_only_if_it_cannot_have_landed(stack, s3, bucket):
    where = {"Bucket": bucket, "Key": "k"}
    stack.proxy.on(lambda each: each.is_data_put, answer(421), times=1)
    s3.put_object(**where, Body=b"first")
    for action in answer(408), vendor_error(stack.dialect, 400, "RequestTimeout"):
        stack.proxy.reset()
        stack.proxy.on(lambda each: each.is_data_put, action, times=1)
        assert refusal(s3.put_object, **where, Body=b"second") == UNAVAILABLE
        assert sum(each.is_data_put for each in stack.proxy.seen) == 1
    assert s3.get_object(**where)["Body"].read() == b"first"


@pytest.mark.parametrize(
    ("status", "code", "outcome"),
    [
        (408, "", Outcome.OPEN),
        (408, "RequestTimeout", Outcome.OPEN),
        (400, "RequestTimeout", Outcome.OVER),
        (421, "", Outcome.REFUSED),
    ],
)
def test_what_became_of_a_call_that_did_not_get_through(status, code, outcome):
    error = translate({}, status, code, "NoSuchKey")
    assert (error.transient, error.outcome) == (True, outcome)


class Vendor(asyncio.Protocol):
    """One connection on the virtual clock. Its replies end `seconds` after they begin."""

    def __init__(self, lines, seconds):
        self._reply, self._seconds = blocking.reply(200, b"ok", *lines), seconds
        self._loop = asyncio.get_running_loop()
        self.opened, self.calls = self._loop.time(), 0

    def connection_made(self, transport):
        self._transport = transport

    def data_received(self, data):
        self.calls += 1
        self._transport.write(self._reply[:-1])
        self._loop.call_later(self._seconds, self._transport.write, self._reply[-1:])

    def connection_lost(self, error):
        self.life = self._loop.time() - self.opened


def on_a_virtual_clock(monkeypatch, pauses, lines=(), reply_seconds=0, callers=1):
    """The vendor's connections, after each caller has made a call before each of the pauses."""
    served, loop = [], VirtualLoop()

    async def connect(dialer, host, make):
        served.append(Vendor(lines, reply_seconds))
        network.connect(connection := make(), Process("gateway"), served[-1], Process("vendor"), 0)
        return connection

    async def call(pool):
        for pause in pauses:
            response = await pool.exchange(GET, b"", 1000)
            assert await response.read_all() == b"ok"
            response.release()
            if pause:
                await asyncio.sleep(pause)

    async def run():
        pool = Pool(BackendSettings.model_validate(backend_settings("oss", "127.0.0.1:9")), "http")
        await asyncio.gather(*(call(pool) for _ in range(callers)))
        await pool.close()
        await asyncio.sleep(1)

    monkeypatch.setattr(Dialer, "connect", connect)
    try:
        loop.run_until_complete(run())
    finally:
        loop.close()
    return served


@pytest.mark.parametrize(
    ("value", "seconds"),
    [
        ("timeout=5", 4),
        ("max=100, Timeout = 3", 2),
        ('timeout="1"', 0.5),
        ("timeout=60", 15),
        ("timeout=" + "9" * 5000, 15),
        ("timeout=soon", 15),
        ("timeout=-1", 15),
        ("max=2, other-timeout=1", 15),
    ],
    ids=lambda value: str(value)[:24],
)
def test_an_idle_connection_is_given_up_before_the_vendor_would_close_it(
    monkeypatch, value, seconds
):
    pauses = seconds - 0.1, seconds + 0.1, 0
    served = on_a_virtual_clock(monkeypatch, pauses, [f"Keep-Alive: {value}"])
    assert [each.calls for each in served] == [2, 1]


def test_a_connection_that_may_not_idle_is_used_once(lab):
    served = queue.SimpleQueue()

    def handle(connection):
        blocking.read_head(connection)
        missing = vendor_error_body("oss", "NoSuchKey")
        connection.sendall(blocking.reply(404, missing, "Keep-Alive: timeout=0"))
        served.put(connection.recv(1))

    raw = lab.gateway({"oss": blocking.backend(lab, handle)}).raw
    for _ in range(2):
        assert raw.request("GET", "/photos/k").outcome == (404, "NoSuchKey")
    assert served.get(timeout=30) == b""


def test_busy_connections_are_replaced_but_not_all_at_once(monkeypatch):
    served = on_a_virtual_clock(monkeypatch, [0] * 130, reply_seconds=1, callers=30)
    lives = {round(each.life) for each in served[:30]}
    assert min(lives) >= 60 and max(lives) <= 121 and len(lives) > 10


def test_an_exchange_may_outlast_its_connections_life(monkeypatch):
    served = on_a_virtual_clock(monkeypatch, [0, 0], reply_seconds=500)
    assert [each.calls for each in served] == [1, 1]


def test_calls_follow_a_changed_dns_record(lab, monkeypatch):
    def vendor(code):
        def handle(connection):
            while blocking.read_head(connection):
                connection.sendall(blocking.reply(404, vendor_error_body("oss", code)))

        return "127.0.0.1", int(blocking.serve(lab, handle).partition(":")[2])

    record, look_up = [vendor("NoSuchKey")], socket.getaddrinfo

    def resolve(host, port, *rest):
        return look_up(*(record[0] if host == "moving.test" else (host, port)), *rest)

    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    monkeypatch.setattr("gateway.upstream.dialer._REMEMBER_SECONDS", 0)
    monkeypatch.setattr(connections, "LIFE_SECONDS", (0, 0), raising=False)
    raw = lab.gateway({"oss": backend_settings("oss", "moving.test:80")}).raw
    assert raw.request("GET", "/photos/k").code == "NoSuchKey"
    record[0] = vendor("NoSuchBucket")
    assert raw.request("GET", "/photos/k").code == "NoSuchBucket"
