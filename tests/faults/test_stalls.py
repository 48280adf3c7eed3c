"""A vendor that stops is given up on. One that is merely slow is not."""

import asyncio
import http.client
import time

import pytest
from aiohttp import web

from gateway.config.schema import BackendSettings
from gateway.dialects.faults import Fault, VendorError
from gateway.s3.model import UNCONDITIONAL, Attributes, Part, Upload
from gateway.store.backend.bucket import Backend
from tests.faults import wire
from tests.support.clients import failure
from tests.support.process import wait_until
from tests.support.stack import Stack, backend_settings
from tests.support.uploads import MIB, random_bytes

IMPATIENT = {"stall_seconds": 0.3, "attempts": 1}
OBJECT_HEAD = (
    b'HTTP/1.1 200 OK\r\nContent-Length: 1000\r\nETag: "0123456789abcdef0123456789abcdef"\r\n'
    b"Last-Modified: Wed, 18 Jan 2017 08:04:17 GMT\r\nx-oss-request-id: R1\r\n\r\n"
)


def stalling(lab, after, *, reads=True):
    """A gateway whose vendor sends `after` and then nothing, and the connections that it left."""
    left = []

    async def handle(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(after)
        try:
            await (reader.read() if reads else wire.never())
        finally:
            left.append(writer)

    return lab.gateway({"oss": backend_settings("oss", wire.serve(lab, handle), **IMPATIENT)}), left


def assert_timed_out(call, **arguments):
    error = failure(call, Bucket="photos", Key="k", **arguments)["Error"]
    assert (error["Code"], "in time" in error["Message"]) == ("ServiceUnavailable", True)


@pytest.mark.parametrize(
    "sent", [b"", OBJECT_HEAD[:30], OBJECT_HEAD], ids=["nothing", "half a head", "a head"]
)
def test_a_stall_before_the_first_byte_is_a_503_and_frees_the_connection(lab, sent):
    gateway, left = stalling(lab, sent)
    assert_timed_out(gateway.s3.get_object)
    assert_timed_out(gateway.s3.put_object, Body=b"small")
    assert_timed_out(gateway.s3.put_object, Body=bytes(MIB))
    wait_until(lambda: len(left) == 3)


def test_a_stall_in_mid_body_cuts_the_client(lab):
    gateway, left = stalling(lab, OBJECT_HEAD + bytes(400))
    with pytest.raises(http.client.IncompleteRead) as raised:
        gateway.raw.request("GET", "/photos/k")
    assert len(raised.value.partial) == 400
    wait_until(lambda: left)


def test_a_vendor_that_stops_reading_an_upload_is_a_503(lab):
    gateway, _ = stalling(lab, b"", reads=False)
    assert_timed_out(gateway.s3.put_object, Body=bytes(16 * MIB))


def test_a_vendor_that_stops_reading_a_long_document_is_given_up_on(lab):
    address = wire.serve(lab, lambda reader, writer: wire.never())
    settings = BackendSettings.model_validate(backend_settings("oss", address, **IMPATIENT))
    # Loopback buffers megabytes, so this list is far longer than one that would block elsewhere.
    parts = [Part(number, "0" * 32) for number in range(100_000)]

    async def complete():
        backend, upload = Backend("oss", settings, 3600), Upload("photos", "k", "id")
        call = backend.dialect.complete_upload(upload, parts, Attributes(), UNCONDITIONAL)
        try:
            await asyncio.wait_for(backend.upstream.run(call), 20)
        finally:
            await backend.upstream.close()

    with pytest.raises(VendorError) as raised:
        lab.loop.run(complete())
    assert raised.value.fault is Fault.TIMEOUT


def test_a_slow_upload_that_moves_outlives_the_limit(lab):
    vendor, data = lab.vendor("oss"), random_bytes(2 * MIB)

    async def read_slowly(reader, writer):
        await wire.relay(reader, writer, vendor.address, lambda piece: asyncio.sleep(0.05))

    gateway = wire.gateway_through(lab, vendor, read_slowly, stall_seconds=1.5)
    bucket, started = gateway.new_bucket(), time.monotonic()
    gateway.s3.put_object(Bucket=bucket, Key="k", Body=data)
    assert time.monotonic() - started > 3
    assert gateway.raw.request("GET", f"/{bucket}/k").body == data


def test_a_slow_download_that_moves_outlives_the_limit(lab):
    stack, data = Stack.start(lab, "oss", {"stall_seconds": 1.5}), random_bytes(30_000)
    bucket = stack.gateway.new_bucket()
    stack.gateway.s3.put_object(Bucket=bucket, Key="k", Body=data)

    async def trickle(exchange):
        whole = await exchange.forward()
        response = web.StreamResponse(headers=whole.headers)
        response.content_length = len(data)
        await response.prepare(exchange.request)
        for start in range(0, len(data), 1000):
            await asyncio.sleep(0.1)
            await response.write(whole.body[start : start + 1000])
        return response

    stack.proxy.on(lambda exchange: True, trickle)
    assert stack.gateway.raw.request("GET", f"/{bucket}/k").body == data


def test_a_slow_client_is_not_taken_for_a_stalled_vendor(lab):
    vendor, data = lab.vendor("oss"), random_bytes(16 * MIB)
    gateway = lab.gateway({"oss": vendor.backend(stall_seconds=1.5)})
    raw, target = gateway.raw, f"/{gateway.new_bucket()}/k"
    assert raw.request("PUT", target, data).status == 200

    download = raw.start("GET", target, b"", raw.sign("GET", target))
    headers = raw.sign("PUT", f"{target}2", data) | {"Content-Length": str(len(data))}
    upload = raw.start("PUT", f"{target}2", data[:MIB], headers)
    time.sleep(2.5)
    upload.send(data[MIB:])
    assert upload.getresponse().status == 200
    assert download.getresponse().read() == data


def test_a_stalled_backend_does_not_starve_another(lab):
    held = []

    async def hold(reader, writer):
        held.append(writer)
        await wire.never()

    # More than the 100 connections to which aiohttp limits a pool by default.
    allowed = 120
    backends = {
        "healthy": lab.vendor("cos").backend(),
        "stalled": backend_settings("oss", wire.serve(lab, hold)),
    }
    gateway = lab.gateway(
        backends, buckets={"stuck": {"backend": "stalled"}}, limits={"max_requests": allowed}
    )
    raw, headers = gateway.raw, gateway.raw.sign("GET", "/stuck/k")
    waiting = [raw.start("GET", "/stuck/k", b"", headers) for _ in range(allowed)]
    wait_until(lambda: len(held) == allowed)

    assert raw.request("GET", "/stuck/k").outcome == (503, "SlowDown")
    target = f"/{gateway.new_bucket()}/k"
    assert raw.request("PUT", target, b"data").status == 200
    assert raw.request("GET", target).body == b"data"
    for connection in waiting:
        connection.close()
