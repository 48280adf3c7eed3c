"""Replies that are errors, redirects, someone else's pages, or too early."""

import asyncio
from hashlib import md5

import pytest

from gateway.dialects.base import Dialect
from tests.faults import wire
from tests.simulator.rig.s3 import crc32_text
from tests.support.clients import refusal
from tests.support.proxy import answer, vendor_error
from tests.support.stack import CLOUDS, backend_settings
from tests.support.uploads import MIB, Upload

PAGE = b"<html><head><title>Notice</title></head><body>internal.host.test</body></html>"
# What nginx adds to a page that it serves from a file.
FILE_HEADERS = {"ETag": '"65a1b2c3-4f"', "Last_Modified": "Wed, 18 Jan 2017 08:04:17 GMT"}


def everything(exchange):
    return True


def is_for_the_key(exchange):
    return exchange.target.endswith("/k")


def requests_of_every_kind(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"data")
    upload, key = Upload(s3, bucket, "k").fill(10), f"/{bucket}/k"
    delete = b"<Delete><Object><Key>k</Key></Object></Delete>"
    crc32 = {"x-amz-checksum-crc32": crc32_text(delete)}
    return [
        *((method, key) for method in ("GET", "HEAD", "DELETE")),
        *((method, f"/{bucket}") for method in ("GET", "HEAD", "PUT", "DELETE")),
        ("GET", "/"),
        ("PUT", key, b"small"),
        ("PUT", key, bytes(100_000)),
        ("PUT", f"{key}2", b"", {"x-amz-copy-source": key}),
        ("POST", f"/{bucket}?delete", delete, crc32),
        ("POST", f"{key}?uploads"),
        ("PUT", f"{upload.target}&partNumber=2", b"part"),
        ("POST", upload.target, upload.xml),
        *((method, upload.target) for method in ("GET", "DELETE")),
    ]


@pytest.mark.parametrize(
    ("status", "headers"),
    [(200, {}), (200, FILE_HEADERS), (403, {}), (404, {}), (502, {})],
    ids=["200", "200 from a file", "403", "404", "502"],
)
def test_an_html_page_is_never_taken_for_the_vendors_answer(stack, s3, bucket, status, headers):
    requests = requests_of_every_kind(s3, bucket)
    raw = stack.another_gateway({"attempts": 1}).raw
    stack.proxy.on(everything, answer(status, PAGE, Content_Type="text/html", **headers))
    for request in requests:
        got = raw.request(*request)
        assert got.status in (500, 503), (request[:2], got.body)
        assert b"internal.host" not in got.body


def test_an_object_that_is_an_html_page_is_served(stack, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=PAGE, ContentType="text/html")

    async def without_request_id(exchange):
        reply = await exchange.forward()
        for name in [
            name for name in reply.headers if "requestid" in name.lower().replace("-", "")
        ]:
            del reply.headers[name]
        return reply

    stack.proxy.on(is_for_the_key, without_request_id)
    assert s3.get_object(Bucket=bucket, Key="k")["Body"].read() == PAGE


@pytest.mark.parametrize("status", [301, 302, 307, 308])
@pytest.mark.on("oss", "jss")
def test_a_redirect_is_never_followed(stack, lab, s3, raw, bucket, status):
    visitors = []

    async def note(reader, writer):
        visitors.append(writer)

    elsewhere, requests = wire.serve(lab, note), requests_of_every_kind(s3, bucket)
    stack.proxy.on(everything, answer(status, Location=f"http://{elsewhere}/k"))
    for request in requests:
        got = raw.request(*request)
        assert (got.status, got.headers["Location"]) == (500, None), request[:2]
    assert not visitors


@pytest.mark.parametrize(
    ("status", "code", "shown"),
    [
        (500, "InternalError", (500, "InternalError")),
        (503, "SlowDown", (503, "SlowDown")),
        (429, "TooManyRequests", (503, "SlowDown")),
        (504, "GatewayTimeout", (503, "ServiceUnavailable")),
    ],
)
@pytest.mark.on(*CLOUDS)
def test_a_read_or_a_throttled_write_is_tried_three_times(stack, s3, bucket, status, code, shown):
    failing, where = vendor_error(stack.dialect, status, code), {"Bucket": bucket, "Key": "k"}
    stack.proxy.on(lambda exchange: exchange.is_data_put, failing, times=2)
    if shown[1] != "SlowDown":  # it may have landed, so another try is the client's to make
        assert [refusal(s3.put_object, **where, Body=b"data") for _ in range(2)] == [shown] * 2
    s3.put_object(**where, Body=b"data")
    assert [each.body for each in stack.proxy.seen if each.is_data_put] == [b"data"] * 3
    assert s3.get_object(**where)["Body"].read() == b"data"

    stack.proxy.reset()
    stack.proxy.on(everything, failing)
    assert refusal(s3.get_object, **where) == shown
    assert len(stack.proxy.seen) == 3


def test_a_streamed_body_and_a_refused_request_are_sent_once(stack, s3, bucket):
    where = {"Bucket": bucket, "Key": "k"}
    for size, status, code in ((MIB, 503, "SlowDown"), (10, 403, "AccessDenied")):
        stack.proxy.reset()
        stack.proxy.on(lambda each: each.is_data_put, vendor_error(stack.dialect, status, code))
        assert refusal(s3.put_object, **where, Body=bytes(size)) == (status, code)
        assert sum(exchange.is_data_put for exchange in stack.proxy.seen) == 1


def test_a_retry_is_signed_afresh(stack, s3, bucket):
    async def fail_in_the_next_second(exchange):
        await asyncio.sleep(1)
        return await vendor_error(stack.dialect, 503, "SlowDown")(exchange)

    stack.proxy.reset()
    stack.proxy.on(lambda exchange: exchange.is_data_put, fail_in_the_next_second, times=1)
    s3.put_object(Bucket=bucket, Key="k", Body=b"data")
    first, second = (each.headers["Authorization"] for each in stack.proxy.seen if each.is_data_put)
    assert first != second


def test_only_the_user_agent_is_added_after_signing(stack, s3, raw, bucket, monkeypatch):
    signed, sign = [], Dialect.sign

    def recording(*arguments):
        request = sign(*arguments)
        signed.append(dict(request.headers))
        return request

    monkeypatch.setattr(Dialect, "sign", recording)
    stack.proxy.reset()
    for request in requests_of_every_kind(s3, bucket):
        raw.request(*request)
    assert len(stack.proxy.seen) > 20
    for exchange in stack.proxy.seen:
        sent = {name.lower(): value for name, value in exchange.headers.items()}
        assert sent.pop("user-agent") == "s3-dialect-gateway"
        assert sent in signed


@pytest.mark.parametrize("dialect", ["cos", "oss", "s3"])
def test_a_200_before_the_vendor_has_the_whole_body_is_no_success(lab, dialect):
    data = bytes(9 * MIB)  # too large to be held

    async def answer_at_once(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        etag = md5(data).hexdigest()
        writer.write(f'HTTP/1.1 200 OK\r\nETag: "{etag}"\r\nContent-Length: 0\r\n\r\n'.encode())
        await reader.read()

    raw = lab.gateway({dialect: backend_settings(dialect, wire.serve(lab, answer_at_once))}).raw
    headers = raw.sign("PUT", "/photos/k", data) | {"Content-Length": str(len(data))}
    connection = raw.start("PUT", "/photos/k", data[: MIB // 4], headers)
    assert connection.getresponse().status == 500
    connection.close()
