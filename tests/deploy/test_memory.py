"""Stalled clients end in SlowDown, not in a process that outgrows its limit."""

import asyncio
import secrets
import socket
import ssl
import threading
from collections import Counter
from contextlib import ExitStack
from http.client import HTTPException

import psutil
import pytest
from aiohttp import web

from gateway import metrics
from gateway.operations.memory import Allowance
from gateway.s3.errors import S3Error
from gateway.server.process import allow_many_files
from gateway.server.responder import Responder
from tests.deploy.tools import listener_tls
from tests.faults.wire import never
from tests.front.wire import connect, head, read_answer
from tests.support.clients import RawClient
from tests.support.process import sample, wait_until
from tests.support.stack import backend_settings, listen
from tests.support.uploads import MIB

SIZE = 1024 * MIB
HEAD = 'HTTP/1.1 200 OK\r\nContent-Length: {}\r\nETag: "1-1"\r\nLast-Modified: {}\r\n\r\n'
PIECE = bytes(256 * 1024)


async def endless_vendor(reader, writer):
    """Sends a huge object as fast as it is taken, and never reads a body."""
    try:
        while request := await reader.readuntil(b"\r\n\r\n"):
            if not request.startswith(b"GET"):
                writer.transport.pause_reading()
                await (asyncio.sleep(1.5) if b"/dropped " in request else never())
                writer.transport.abort()
                break
            size = 5 if b"/small " in request else SIZE
            writer.write(HEAD.format(size, "Mon, 17 Jul 2017 12:12:39 GMT").encode())
            for sent in range(0, size, len(PIECE)):
                writer.write(PIECE[: size - sent])
                await writer.drain()
                await asyncio.sleep(0)  # under TLS, a closed connection shows only after a turn
    except (OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
        writer.transport.abort()


def start(launch, lab, authority=None, backend=None, **settings):
    listener, context = listen(), None
    if authority:
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        authority.issue_cert("*.oss.test").configure_cert(context)
    server = asyncio.start_server(endless_vendor, sock=listener, ssl=context, backlog=4096)
    lab.loop.enter(lab.loop.run(server))
    address = f"127.0.0.1:{listener.getsockname()[1]}"
    return launch(backends={"main": backend_settings("oss", address) | (backend or {})}, **settings)


def request_head(raw, method, target="/bucket/large", size=SIZE):
    signed = raw.sign(method, target, payload_hash="UNSIGNED-PAYLOAD")
    return head(method, target, signed | ({} if method == "GET" else {"Content-Length": str(size)}))


def test_the_bound_holds_for_every_kind_of_body_and_is_given_back(launch, lab):
    gateway = start(launch, lab, limits={"memory_mb": 64})
    raw = gateway.raw
    with ExitStack() as stalled:
        statuses = Counter()
        for _ in range(40):
            connection = stalled.enter_context(connect(raw))
            connection.sendall(request_head(raw, "GET"))
            statuses[connection.recv(12)[9:]] += 1
        assert statuses == {b"200": 27, b"503": 13}
        for request in (
            request_head(raw, "PUT"),
            request_head(raw, "POST", "/bucket/k?uploadId=u", 4 * MIB),
        ):
            with connect(raw) as connection:
                connection.sendall(request)
                assert read_answer(connection).outcome == (503, "SlowDown")
        assert raw.request("GET", "/bucket/small").status == 200
    assert gateway.metric("s3gateway_requests_shed_total", limit="memory") == 15
    wait_until(lambda: gateway.metric("s3gateway_memory_reserved_bytes") == 0)


async def stall(raw, method, key, context, held):
    reader, writer = await asyncio.open_connection(*raw.address, ssl=context, limit=1024)
    held.append(writer)
    writer.write(request_head(raw, method, f"/bucket/{key}"))
    if method == "GET":
        await reader.read(1)
        return writer.transport.pause_reading()
    try:
        while not writer.is_closing():  # until the gateway stops taking bytes, or refuses them
            writer.write(PIECE)
            sending, answer = map(asyncio.ensure_future, (writer.drain(), reader.read(1)))
            done, _ = await asyncio.wait(
                [sending, answer], timeout=2, return_when="FIRST_COMPLETED"
            )
            sending.cancel(), answer.cancel()
            await asyncio.gather(sending, answer, return_exceptions=True)
            if done != {sending}:
                return None
    except OSError:
        return None


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    ("method", "key"), [("GET", "large"), ("PUT", "large"), ("PUT", "dropped")]
)
@pytest.mark.parametrize("tls", ["to the vendor", "on both sides"])
def test_2000_stalled_transfers_fit_the_charts_limit(
    launch, lab, authority, ca_file, tmp_path, method, key, tls
):
    allow_many_files()
    backend = {"endpoint": "https://oss.test", "ca_file": ca_file, "stall_seconds": 600}
    both = {"tls": listener_tls(tmp_path / "tls", authority)} if tls == "on both sides" else {}
    gateway = start(launch, lab, authority, backend, limits={"stall_seconds": 600}, **both)
    context = ssl.create_default_context(cafile=ca_file) if both else None
    raw, held = RawClient(gateway.url), []

    async def run():
        for _ in range(4):
            await asyncio.gather(*(stall(raw, method, key, context, held) for _ in range(500)))
        await asyncio.sleep(3)
        reader, writer = await asyncio.open_connection(*raw.address, ssl=context)
        writer.write(request_head(raw, "GET", "/bucket/small"))
        status = (await reader.readline()).split()[1]
        for each in (writer, *held):
            each.transport.abort()
        return status

    assert asyncio.run(run()) in (b"200", b"503")
    with open(f"/proc/{gateway.process.pid}/status") as status:
        peak = next(int(line.split()[1]) * 1024 for line in status if line.startswith("VmHWM"))
    shed = gateway.metric("s3gateway_requests_shed_total")
    print(f"{method} {key}, TLS {tls}: peak {peak / 1e6:.0f} MB, {2000 - shed:.0f} admitted")
    assert 0 < shed < 2000 and psutil.pid_exists(gateway.process.pid)
    assert peak < 800e6


def test_listings_stay_within_the_memory_limit(launch, vendor):
    gateway, count, opened = launch(limits={"memory_mb": 64}), 12, threading.Event()
    bucket = gateway.new_bucket()
    row = (
        "<Contents><Key>{:04}" + "&amp;" * 1000 + "</Key><ETag>e</ETag><Size>1</Size>"
        "<LastModified>2020-01-01T00:00:00.000Z</LastModified></Contents>"
    )
    rows = "".join(map(row.format, range(1000)))
    page = f"<ListBucketResult><IsTruncated>false</IsTruncated>{rows}</ListBucketResult>".encode()

    async def slow_page(exchange):
        while not opened.is_set():
            await asyncio.sleep(0.05)
        return web.Response(body=page)

    vendor.proxy.reset()
    vendor.proxy.on(lambda each: each.is_listing, slow_page)
    with ExitStack() as stack:
        readers = [stack.enter_context(socket.socket()) for _ in range(count)]
        for each in readers:
            each.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            each.connect(gateway.raw.address)
            each.sendall(head("GET", f"/{bucket}", gateway.raw.sign("GET", f"/{bucket}")))
        wait_until(
            lambda: (
                len(vendor.proxy.seen) + gateway.metric("s3gateway_requests_shed_total") >= count
            )
        )
        opened.set()
        assert {each.recv(12)[9:] for each in readers} == {b"200", b"503"}
        assert gateway.metric("s3gateway_memory_reserved_bytes") <= 64e6


def test_the_large_answer_to_a_write_is_sent_though_memory_has_run_out(lab, vendor, monkeypatch):
    gateway, reserve = lab.gateway(vendor), Allowance.reserve
    bucket, keys = gateway.new_bucket(), [{"Key": f"{n:0900}"} for n in range(100)]

    def full_once_the_vendor_is_asked(self, size):
        if vendor.proxy.seen:
            raise S3Error("SlowDown")
        reserve(self, size)

    vendor.proxy.reset()
    monkeypatch.setattr(Allowance, "reserve", full_once_the_vendor_is_asked)
    assert len(gateway.s3.delete_objects(Bucket=bucket, Delete={"Objects": keys})["Deleted"]) == 100


@pytest.mark.parametrize(
    ("error", "code"), [(MemoryError, "SlowDown"), (KeyError, "InternalError")]
)
def test_a_download_cut_by_any_error_is_counted_as_that(lab, vendor, monkeypatch, error, code):
    name, count = secrets.token_hex(4), Responder._count
    gateway = lab.gateway({name: vendor.backend()})
    target = f"/{gateway.new_bucket()}/k"
    gateway.raw.request("PUT", target, bytes(3_000_000))

    def failing(self, sent):  # stands for the write that follows it
        if self._trace.bytes_out:
            raise error
        count(self, sent)

    def counted(**labels):
        text = metrics.exposition().decode()
        return sample(
            text, "s3gateway_requests_total", backend=name, operation="GetObject", **labels
        )

    monkeypatch.setattr(Responder, "_count", failing)
    with pytest.raises((HTTPException, ConnectionError)):
        gateway.raw.request("GET", target)
    assert wait_until(counted) == counted(code=code) == 1
