"""Connections to the vendor that are refused, reset, stale, cut or not to be trusted."""

import asyncio
import http.client
import socket
import ssl
import threading

import pytest
import trustme
from aiohttp import web

from gateway.server.lifecycle import address_of
from tests.faults import wire
from tests.support.clients import refusal
from tests.support.proxy import Proxy, drop_request, lose_reply
from tests.support.stack import CLOUDS, backend_settings, listen
from tests.support.uploads import MIB, Upload, random_bytes

UNAVAILABLE = (503, "ServiceUnavailable")


def test_a_refused_connection_is_a_503_for_every_kind_of_request(lab, capsys):
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        raw = lab.gateway({"oss": backend_settings("oss", str(address_of(not_listening)))}).raw
        assert raw.request("GET", "/photos/k").outcome == UNAVAILABLE
        assert raw.request("DELETE", "/photos/k").outcome == UNAVAILABLE
        assert raw.request("PUT", "/photos/k", bytes(100_000)).outcome == UNAVAILABLE
    # Even the streamed put had its three tries: none of its bytes had been taken.
    assert capsys.readouterr().err.count("ConnectionRefusedError") == 9


def test_a_vendor_that_resets_every_connection_gets_a_bounded_number(lab):
    requests = []

    async def reset(reader, writer):
        requests.append(await reader.readline())
        wire.reset(writer)

    settings = backend_settings("oss", wire.serve(lab, reset), attempts=2)
    assert lab.gateway({"oss": settings}).raw.request("GET", "/photos/k").outcome == UNAVAILABLE
    assert requests == [b"GET /k HTTP/1.1\r\n"] * 2


class StalePool:
    """A relay that resets a connection that has served before, once a given request is on it."""

    def __init__(self, lab, dialect):
        self._vendor, self._request_start = lab.vendor(dialect), None
        self.resets = 0
        self.gateway = wire.gateway_through(lab, self._vendor, self._handle)
        self.bucket = self.gateway.new_bucket()

    def go_stale_before(self, request_start):
        self._request_start = request_start

    async def _handle(self, reader, writer):
        is_used = False

        async def inspect(piece):
            nonlocal is_used
            if is_used and self._request_start and piece.startswith(self._request_start):
                self._request_start = None
                self.resets += 1
                return False
            is_used = True
            return True

        await wire.relay(reader, writer, self._vendor.address, inspect)


@pytest.mark.parametrize("dialect", CLOUDS)
def test_a_stale_connection_is_hidden_from_a_get_and_a_complete(lab, dialect):
    pool = StalePool(lab, dialect)
    s3, where = pool.gateway.s3, {"Bucket": pool.bucket, "Key": "k"}
    s3.put_object(**where, Body=b"small")
    pool.go_stale_before(b"GET /k ")
    assert s3.get_object(**where)["Body"].read() == b"small"
    upload = Upload(s3, pool.bucket, "k").fill(10)
    pool.go_stale_before(b"POST /k?uploadId=")
    upload.complete()
    assert (upload.stored(), pool.resets) == (upload.data, 2)


@pytest.mark.parametrize("size", [5, 200_000])
def test_a_stale_connection_under_a_put_is_an_error_that_clients_retry(lab, size):
    pool, data = StalePool(lab, "oss"), random_bytes(size)
    s3, where = pool.gateway.s3, {"Bucket": pool.bucket, "Key": "k"}
    pool.go_stale_before(b"PUT /k ")
    assert refusal(s3.put_object, **where, Body=data) == UNAVAILABLE
    assert refusal(s3.get_object, **where) == (404, "NoSuchKey")
    s3.put_object(**where, Body=data)
    assert s3.get_object(**where)["Body"].read() == data


@pytest.mark.parametrize("dialect", CLOUDS)
def test_a_half_sent_body_is_neither_sent_again_nor_stored(lab, dialect):
    vendor, puts = lab.vendor(dialect), []

    async def cut_midway(reader, writer):
        async def inspect(piece):
            if piece.startswith(b"PUT /k "):
                puts.append(0)
            if puts:
                puts[-1] += len(piece)
            return sum(puts) < MIB

        await wire.relay(reader, writer, vendor.address, inspect)

    direct = lab.gateway(vendor)
    where = {"Bucket": direct.new_bucket(), "Key": "k"}
    direct.s3.put_object(**where, Body=b"old", Metadata={"age": "old"})
    s3 = wire.gateway_through(lab, vendor, cut_midway).s3
    assert refusal(s3.put_object, **where, Body=random_bytes(2 * MIB)) == UNAVAILABLE
    assert len(puts) == 1
    got = direct.s3.get_object(**where)
    assert (got["Body"].read(), got["Metadata"]) == (b"old", {"age": "old"})


@pytest.mark.on("oss", "s3")
def test_a_conditional_put_is_not_repeated_into_a_412(stack, s3, bucket):
    stack.proxy.reset()
    stack.proxy.on(lambda exchange: exchange.is_data_put, lose_reply, times=1)
    assert refusal(s3.put_object, Bucket=bucket, Key="k", Body=b"x", IfNoneMatch="*") == UNAVAILABLE
    assert sum(exchange.is_data_put for exchange in stack.proxy.seen) == 1


@pytest.mark.parametrize("headers", [{}, {"Range": "bytes=0-49999"}], ids=["whole", "range"])
def test_a_download_that_is_cut_upstream_is_cut_for_the_client(stack, s3, raw, bucket, headers):
    data, target, has_begun = random_bytes(60_000), f"/{bucket}/k", threading.Event()
    s3.put_object(Bucket=bucket, Key="k", Body=data)

    async def cut_half_way(exchange):
        whole = await exchange.forward()
        response = web.StreamResponse(status=whole.status, headers=whole.headers)
        response.content_length = len(whole.body)
        await response.prepare(exchange.request)
        await response.write(whole.body[:20_000])
        await asyncio.to_thread(has_begun.wait, 30)
        exchange.request.transport.close()
        return response

    stack.proxy.on(
        lambda exchange: exchange.method == "GET" and not exchange.is_record, cut_half_way
    )
    response = raw.start("GET", target, b"", raw.sign("GET", target, b"", headers)).getresponse()
    assert response.read(20_000) == data[:20_000]
    has_begun.set()
    with pytest.raises(http.client.IncompleteRead):
        response.read()


def test_a_read_that_is_cut_before_its_head_is_tried_again(stack, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"data")
    stack.proxy.reset()
    stack.proxy.on(lambda exchange: not exchange.is_record, drop_request, times=2)
    assert s3.get_object(Bucket=bucket, Key="k")["Body"].read() == b"data"
    assert sum(each.method == "GET" and not each.is_record for each in stack.proxy.seen) == 3


@pytest.mark.parametrize(
    ("name", "is_trusted", "cause"),
    [
        ("*.oss.gateway.test", True, None),
        ("*.oss.gateway.test", False, "unable to get local issuer"),
        ("*.other.gateway.test", True, "hostname mismatch"),
        ("127.0.0.1", True, "hostname mismatch"),  # where it connects is not who it talks to
    ],
)
def test_only_a_trusted_certificate_for_the_vendors_name_gets_a_request(
    lab, tmp_path, capsys, name, is_trusted, cause
):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert(name).configure_cert(context)
    (authority if is_trusted else trustme.CA()).cert_pem.write_to_path(tmp_path / "ca.pem")
    vendor, listener = lab.vendor("oss", domain="oss.gateway.test"), listen()
    proxy = lab.loop.enter(Proxy(vendor.address).serving(listener, context))
    tls = {"endpoint": "https://oss.gateway.test", "ca_file": str(tmp_path / "ca.pem")}
    gateway = lab.gateway({"oss": backend_settings("oss", str(address_of(listener)), **tls)})
    outcome = gateway.raw.request("PUT", "/photos").outcome
    if cause:
        assert (outcome, proxy.seen) == ((500, "InternalError"), [])
        assert capsys.readouterr().err.lower().count(cause) == 1  # and not tried again
    else:
        assert outcome == (200, None)
