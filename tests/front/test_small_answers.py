"""The framing of answers that the gateway writes itself, by RFC 9110 and RFC 9112."""

import http.client
from email.header import decode_header
from email.utils import parsedate_to_datetime
from unittest.mock import ANY

import pytest

from tests.faults import wire as vendor_wire
from tests.front import wire
from tests.support.stack import backend_settings

pytestmark = pytest.mark.on("oss")


def request(raw, method, target, headers=None):
    return wire.head(method, target, raw.sign(method, target, headers=headers))


@pytest.mark.parametrize(
    ("version", "asked", "stated", "stays_open"),
    [
        ("1.1", None, None, True),
        ("1.1", "close", "close", False),
        ("1.0", None, None, False),
        ("1.0", "keep-alive", "keep-alive", True),
    ],
)
def test_a_connection_stays_open_only_if_the_client_expects_that(
    stack, bucket, version, asked, stated, stays_open
):
    raw, target = stack.gateway.raw, f"/{bucket}/k"
    raw.request("PUT", target, b"data")
    headers = raw.sign("GET", target) | ({"Connection": asked} if asked else {})
    sent = wire.head("GET", target, headers).replace(b"HTTP/1.1", f"HTTP/{version}".encode())
    with wire.connect(raw) as connection:
        connection.sendall(sent)
        answer = wire.read_answer(connection)
        assert (answer.body, answer.headers["Connection"]) == (b"data", stated)
        assert parsedate_to_datetime(answer.headers["Date"])
        if stays_open:
            connection.sendall(sent)
            assert wire.read_answer(connection).body == b"data"
        else:
            assert wire.read_until_closed(connection) == b""


@pytest.mark.parametrize("size", [64 * 1024, 64 * 1024 + 1])
def test_pipelined_answers_with_and_without_bodies_stay_apart(stack, bucket, size):
    raw, target, data = stack.gateway.raw, f"/{bucket}/k", b"x" * size
    etag = raw.request("PUT", target, data).headers["ETag"]
    exchanges = [
        ("HEAD", target, {}, 200, str(size), b""),
        ("HEAD", target + "-missing", {}, 404, ANY, b""),
        ("GET", target, {"If-None-Match": etag}, 304, None, b""),
        ("GET", target, {}, 200, str(size), data),
        ("PUT", target, {"Content-Length": "0"}, 200, "0", b""),
        ("DELETE", target, {"Connection": "close"}, 204, None, b""),
    ]
    with wire.connect(raw) as connection, connection.makefile("rb") as answers:
        connection.sendall(b"".join(request(raw, *each[:3]) for each in exchanges))
        for *_, status, length, body in exchanges:
            assert int(answers.readline().split()[1]) == status
            assert http.client.parse_headers(answers)["Content-Length"] == length
            assert answers.read(len(body)) == body
        assert answers.read() == b""


@pytest.mark.parametrize("character", [b"\x01", b"\x0b", b"\x7f"])
def test_a_control_character_in_a_vendors_header_is_encoded(lab, character):
    async def handle(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(
            b'HTTP/1.1 200 OK\r\nContent-Length: 4\r\nETag: "opaque"\r\n'
            b"Last-Modified: Thu, 01 Jan 2026 00:00:00 GMT\r\n"
            b"Cache-Control: a%bb\r\n\r\ndata" % character
        )
        await vendor_wire.never()

    gateway = lab.gateway({"oss": backend_settings("oss", vendor_wire.serve(lab, handle))})
    reply = gateway.raw.request("GET", "/bucket/k")
    assert (reply.status, reply.body) == (200, b"data")
    assert decode_header(reply.headers["cache-control"]) == [(b"a%bb" % character, "utf-8")]
