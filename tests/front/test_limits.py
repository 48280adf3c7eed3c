"""Input over a limit, sent to a gateway process that has 512 MiB of address space."""

import resource
from contextlib import ExitStack
from urllib.parse import quote

import pytest

from tests.front.wire import (
    UNSIGNED,
    UNSIGNED_TRAILER,
    Put,
    checksum,
    connect,
    content_md5,
    exchange,
    head,
    read_answer,
)
from tests.support.clients import RawClient
from tests.support.process import GatewayProcess
from tests.support.stack import CLOUDS, Lab, gateway_settings
from tests.support.uploads import MIB, Upload

COMPLETE = "/oss/k?uploadId=0"
KEY_BYTES = {"cos": 850, "oss": 1023, "jss": 1022, "s3": 1024}


@pytest.fixture(scope="module")
def capped(tmp_path_factory):
    """Each dialect serves the bucket of its own name."""
    lab = Lab(tmp_path_factory.mktemp("limits"))
    backends = {name: lab.vendor(name).backend() for name in (*CLOUDS, "s3")}
    routes = {name: {"backend": name, "bucket": f"on-{name}"} for name in backends}
    routes["aws"] = routes.pop("s3")

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (512 * MIB, 512 * MIB))

    settings = gateway_settings(backends, buckets=routes)
    with GatewayProcess(lab.folder, settings, preexec_fn=cap) as gateway:
        for bucket in routes:
            gateway.s3.create_bucket(Bucket=bucket)
        yield gateway
    lab.close()


def check_still_serving(gateway):
    assert gateway.raw.request("PUT", "/oss/good", b"good").status == 200
    assert gateway.raw.request("GET", "/oss/good").body == b"good"
    assert [line for line in gateway.log_lines() if line["level"] != "info"] == []


def signed(method, target, body=b"", headers=None):
    def request(raw):
        data = body() if callable(body) else body
        stated = {"Content-Length": str(len(data)), **content_md5(data), **(headers or {})}
        return head(method, target, raw.sign(method, target, data, stated)) + data

    return request


def complete(content, root=b"", prolog=b""):
    template = b"%s<CompleteMultipartUpload %s>%s</CompleteMultipartUpload>"

    def body():
        return template % tuple(x() if callable(x) else x for x in (prolog, root, content))

    return signed("POST", COMPLETE, body)


def part(number, more=b""):
    return b"<Part><PartNumber>%s</PartNumber><ETag>a</ETag>%s</Part>" % (number, more)


def framed(*pieces):
    def request(raw):
        put = Put.of(raw, "/oss/k", b"", UNSIGNED_TRAILER)
        put.pieces = pieces
        return put.head + put.body

    return request


def endless_xml(raw):
    headers = raw.sign("POST", COMPLETE, payload_hash=UNSIGNED) | {"Transfer-Encoding": "chunked"}
    return head("POST", COMPLETE, headers) + b"100000\r\n%s\r\n" % (b" " * MIB) * 9


def repeated_signed_header(raw):
    headers = raw.sign("GET", "/") | {"a": "x " * 3500}
    headers["Authorization"] = headers["Authorization"].replace("=host", "=" + "a;" * 4000 + "host")
    return head("GET", "/", headers)


def numbered(template, count):
    return lambda: b"".join(template % index for index in range(count))


LAUGHS = b'<!DOCTYPE a [<!ENTITY e0 "ha">%s]>' % b"".join(
    b'<!ENTITY e%d "%s">' % (level + 1, b"&e%d;" % level * 10) for level in range(9)
)
ENTITY = b'<!DOCTYPE a [<!ENTITY e "1">]>'
DELETE = b"<Delete>%s</Delete>" % (b"<Object><Key>k</Key></Object>" * 1001)
TAG = b"<Tag><Key>%d</Key><Value/></Tag>"
TAGGING = b"<Tagging><TagSet>%s</TagSet></Tagging>"
OVER_LIMIT = {
    "MaxMessageLengthExceeded": {
        "xml size, declared": signed("POST", COMPLETE, b"", {"Content-Length": str(8 * MIB + 1)}),
        "xml size, not declared": endless_xml,
    },
    "MalformedXML": {
        "elements": complete(lambda: part(b"1") + b"<a/>" * 2_000_000),
        "elements, just within": complete(lambda: b"<a/>" * 299_000),
        "attributes": complete(part(b"1"), numbered(b'a%d="" ', 600_000)),
        "attributes, just within": complete(b"", numbered(b'a%d="" ', 299_000)),
        "namespace length": complete(
            lambda: part(b"1", b"<a/>" * 2000), lambda: b'xmlns="%s"' % (b"u" * 4_000_000)
        ),
        "control characters": complete(lambda: "😀".encode() + b"\x01" * 8_000_000),
        "depth": complete(part(b"1") + b"<a>" * 16 + b"</a>" * 16),
        "depth, far over": complete(lambda: b"<a>" * 140_000 + b"</a>" * 140_000),
        "entity": complete(part(b"&e;"), prolog=ENTITY),
        "entity expansion": complete(part(b"&e9;"), prolog=LAUGHS),
        "dtd after a comment": complete(
            part(b"1"), prolog=b"<?xml version='1.0'?><!---->" + ENTITY
        ),
        "dtd after two marks": complete(part(b"1", b"&e;"), prolog=b"\xef\xbb\xbf" * 2 + ENTITY),
        "dtd in utf-16": signed(
            "PUT", "/oss/k?tagging", (ENTITY + TAGGING % b"").decode().encode("utf-16")
        ),
        "external dtd": complete(part(b"1"), prolog=b'<!DOCTYPE a SYSTEM "absent.dtd">'),
        "part number of 5,000 digits": complete(part(b"9" * 5000)),
        "keys in a delete": signed("POST", "/oss?delete", DELETE),
    },
    "InvalidArgument": {
        "part 0 in a list": complete(part(b"0")),
        "part 10,001 in a list": complete(part(b"10001")),
        "part 0": signed("PUT", COMPLETE + "&partNumber=0"),
        "part 10,001": signed("PUT", COMPLETE + "&partNumber=10001"),
        "part of 5,000 digits": signed("PUT", COMPLETE + "&partNumber=" + "9" * 5000),
        "prefix": signed("GET", "/oss?prefix=" + "a" * 2049),
    },
    "InvalidTag": {"tags": signed("PUT", "/oss/k?tagging", TAGGING % numbered(TAG, 11)())},
    "InvalidRequest": {"chunk header": framed(b"0" * MIB)},
    "MalformedTrailerError": {"trailer": framed(b"0\r\n", b"x" * MIB)},
    "AuthorizationHeaderMalformed": {"signed headers": repeated_signed_header},
    "RequestHeaderSectionTooLarge": {
        "one header": signed("GET", "/", headers={"a": "x" * 16_385}),
        "all headers": signed("GET", "/", headers=dict.fromkeys("abc", "x" * 6000)),
        "header count": signed("GET", "/", headers={f"h{index}": "x" for index in range(257)}),
        "head with no end": lambda raw: b"GET / HTTP/1.1\r\n" + b"a: %s\r\n" % (b"x" * 16_000) * 5,
        "url": signed("GET", "/oss?prefix=" + "a" * 16_385),
    },
    "MetadataTooLarge": {
        "metadata": signed("PUT", "/oss/k", headers={"x-amz-meta-a": "x" * 2048}),
        "content headers": signed("PUT", "/oss/k", headers={"Content-Disposition": "%" * 15_000}),
    },
    "KeyTooLongError": {"key": signed("PUT", "/oss/" + "k" * 16_000)},
    "EntityTooLarge": {
        "put": signed("PUT", "/oss/k", headers={"Content-Length": str(5 * 1024 * MIB + 1)}),
        "part": signed("PUT", COMPLETE + "&partNumber=1", headers={"Content-Length": str(2**62)}),
    },
}


@pytest.mark.parametrize(
    ("build", "code"),
    [
        pytest.param(build, code, id=name)
        for code, cases in OVER_LIMIT.items()
        for name, build in cases.items()
    ],
)
def test_over_the_limit(capped, build, code):
    assert exchange(capped.raw, build(capped.raw)).outcome == (400, code)
    check_still_serving(capped)


@pytest.mark.parametrize("name", KEY_BYTES)
def test_key_length_is_counted_in_bytes_for_each_vendor(capped, name):
    longest = "文" * 200 + "k" * (KEY_BYTES[name] - 600)
    target = f"/{name.replace('s3', 'aws')}/{quote(longest)}"
    assert capped.raw.request("PUT", target + "k").outcome == (400, "KeyTooLongError")
    assert capped.raw.request("PUT", target, b"data", {"x-amz-meta-a": "x" * 2047}).status == 200
    assert capped.raw.request("GET", target).body == b"data"


def test_ten_thousand_parts_with_checksums_are_within_the_limits(capped):
    upload = Upload(capped.s3, "oss", "many")
    row = (
        "\n  <Part>\n    <PartNumber>{}</PartNumber>\n    <ETag>&#34;" + "0" * 32 + "&#34;</ETag>"
        f"\n    <ChecksumSHA256>{checksum('sha256', b'')}</ChecksumSHA256>\n  </Part>"
    )
    rows = "".join(row.format(number) for number in range(1, 10_001))
    body = f"<CompleteMultipartUpload>{rows}</CompleteMultipartUpload>".encode()
    assert len(body) > MIB
    answer = capped.raw.request("POST", upload.target, body)
    assert (answer.code, answer.text_of("PartNumber")) == ("InvalidPart", "1")


def test_heads_that_never_end_cannot_fill_the_memory(capped):
    megabytes_of_head = b"GET / HTTP/1.1\r\n" + b"a: %s\r\n" % (b"x" * 16_000) * 250
    with ExitStack() as connections:
        for _ in range(100):
            connection = connections.enter_context(connect(capped.raw))
            try:
                connection.sendall(megabytes_of_head)
                assert read_answer(connection).code == "RequestHeaderSectionTooLarge"
            except ConnectionError:
                pass  # closing with bytes unread resets the connection
        check_still_serving(capped)


@pytest.mark.parametrize(
    "start",
    [
        b"\x16\x03\x01\x02\x00\x01",
        b"GET /\xff HTTP/1.1",
        b"GET /oss/%ff HTTP/1.1",
        b"GET /oss/k HTTP/1.1\r\nHost: twice",
        b"PUT /oss/k HTTP/1.1\r\nContent-Length: -1",
        b"PUT /oss/k HTTP/1.1\r\nContent-Length: 1\r\nTransfer-Encoding: chunked",
        b"OPTIONS * HTTP/1.1",
        b"GET http://xn--/%ff HTTP/1.1",
        b"CONNECT xn--a.test:1 HTTP/1.1",
    ],
)
def test_broken_http_gets_an_s3_error(capped, start):
    answer = exchange(capped.raw, start + b"\r\nHost: gateway.test\r\n\r\n")
    assert answer.outcome in [(400, "InvalidRequest"), (400, "InvalidURI")]
    check_still_serving(capped)


def test_the_head_limit_is_for_each_request_of_a_connection(capped):
    raw = RawClient(capped.url, access_key="stranger")
    request = head("GET", "/", raw.sign("GET", "/", headers={"a": "x" * 15_000}))
    with connect(raw) as connection:
        for _ in range(10):
            connection.sendall(request[:-2])
            capped.admin("/healthz")  # the gateway has had a turn to read the first piece
            connection.sendall(request[-2:])
            assert read_answer(connection).code == "InvalidAccessKeyId"
