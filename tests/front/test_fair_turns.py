"""No input makes one turn of the event loop long, so no client holds up the others."""

import asyncio
import sys
import time
from contextlib import contextmanager
from urllib.parse import quote

import pytest

from tests.front import wire

pytestmark = pytest.mark.on("cos")

ONE_OBJECT = b"<Object><Key>k</Key></Object>"
# Processor time, which load on the machine does not add to. Turns take a tenth of this or less.
LONG_TURN_SECONDS = 0.5


class Turns:
    """The most that the running loop spends between two of its turns."""

    def __init__(self):
        self.most_calls = self.most_seconds = self._calls = 0

    async def start(self, count_calls):
        self._began = time.thread_time()
        self._next = asyncio.get_running_loop().call_soon(self._turn)
        if count_calls:
            sys.setprofile(self._count)

    async def stop(self):
        sys.setprofile(None)
        self._next.cancel()
        self._turn()
        self._next.cancel()

    def _count(self, frame, event, argument):
        self._calls += event in ("call", "c_call")

    def _turn(self):
        now = time.thread_time()
        self.most_calls = max(self.most_calls, self._calls)
        self.most_seconds = max(self.most_seconds, now - self._began)
        self._calls, self._began = 0, now
        self._next = asyncio.get_running_loop().call_soon(self._turn)


@contextmanager
def watching(stack, count_calls=False):
    turns = Turns()
    stack.lab.loop.run(turns.start(count_calls))
    try:
        yield turns
    finally:
        stack.lab.loop.run(turns.stop())


def single_bytes(data):
    return [data[at : at + 1] for at in range(len(data))]


def stored(s3, bucket):
    return s3.get_object(Bucket=bucket, Key="k")["Body"].read()


def delete(raw, bucket, body):
    return raw.request("POST", f"/{bucket}?delete", body, wire.content_md5(body))


@pytest.mark.parametrize("lead", [0, 300_000], ids=["from the start", "after a large chunk"])
@pytest.mark.parametrize(
    ("mode", "count"), [(wire.UNSIGNED_TRAILER, 50_000), (wire.SIGNED_CHUNKS, 10_000)]
)
def test_one_byte_aws_chunks(stack, raw, s3, bucket, mode, count, lead):
    chunks = [b"1\r\n" * lead] * bool(lead) + single_bytes(b"0\r\nab" * (count // 5))
    data = b"".join(chunks)
    put = wire.Put.of(raw, f"/{bucket}/k", data, mode)
    if mode == wire.SIGNED_CHUNKS:
        put.pieces = wire.frames(chunks, signer=wire.ChunkSigner(put.headers))
    else:
        put.pieces = [*wire.frames(chunks)[:-1], put.pieces[-1]]
    with watching(stack, count_calls=True) as turns:
        assert put.send().status == 200
    assert stored(s3, bucket) == data
    assert turns.most_calls < 25_000


def test_one_byte_http_chunks(stack, raw, s3, bucket):
    data = b"0\r\nab" * 50_000
    put = wire.Put.of(raw, f"/{bucket}/k", data, wire.UNSIGNED_TRAILER)
    request = wire.head("PUT", put.target, put.headers | {"Transfer-Encoding": "chunked"})
    request += b"".join(wire.frames(single_bytes(put.body)))
    with watching(stack, count_calls=True) as turns:
        assert wire.exchange(raw, request).status == 200
    assert stored(s3, bucket) == data
    assert turns.most_calls < 400_000


def test_a_plain_body_that_looks_chunked_is_stored_as_it_is(raw, s3, bucket):
    data = b"1\r\na\r\n" * 5000 + b"ffffffffffffffff\r\nrest"
    assert raw.request("PUT", f"/{bucket}/k", data).status == 200
    assert stored(s3, bucket) == data


def attributes(form, count):
    return b"".join(form % number for number in range(count))


@pytest.mark.parametrize("form", [b' a%x=">"', b"\nxmlns:a%x = 'u'"], ids=["plain", "namespaces"])
@pytest.mark.parametrize(
    "shape", [b"<Delete%s>%s</Delete>", b"<Delete><a%s/>%s</Delete>"], ids=["root", "child"]
)
def test_attributes_on_one_element(stack, raw, bucket, form, shape):
    assert delete(raw, bucket, shape % (attributes(form, 256), ONE_OBJECT)).status == 200
    for count in (257, 130_000):
        body = shape % (attributes(form, count), ONE_OBJECT * 1000)
        with watching(stack) as turns:
            answer = delete(raw, bucket, body)
        assert turns.most_seconds < LONG_TURN_SECONDS
        assert answer.outcome == (400, "MalformedXML")
        assert "more than 256 attributes" in answer.text_of("Message")


def test_a_long_key_that_is_escaped_in_the_answer(stack, raw, bucket):
    body = b"<Delete><Object><Key>%s</Key></Object></Delete>" % (b">" * 4_000_000)
    with watching(stack) as turns:
        answer = delete(raw, bucket, body)
    assert turns.most_seconds < LONG_TURN_SECONDS
    assert answer.code == "KeyTooLongError" and answer.body.count(b"&gt;") == 4_000_000


def test_no_attribute_changes_which_key_is_deleted(raw, s3, bucket):
    for key in ("\x01", "\U0010ff01"):
        s3.put_object(Bucket=bucket, Key=key, Body=b"")
    body = '<Delete gateway-stand-ins="yes"><Object><Key>\U0010ff01</Key></Object></Delete>'
    assert delete(raw, bucket, body.encode()).status == 200
    assert [each["Key"] for each in s3.list_objects_v2(Bucket=bucket)["Contents"]] == ["\x01"]


@pytest.mark.parametrize("unit", ["/", "./", "../", "a/", " ", ",", "=", "%2F", "/20260101/", "-"])
def test_repetitive_heads(stack, raw, bucket, unit):
    text = unit * (14_000 // len(unit)) + "!"
    escaped = quote(text, safe="")[:13_998]
    headers = (
        *("Range", "If-Match", "If-Modified-Since", "Content-Encoding", "Content-MD5"),
        *("x-amz-copy-source", "x-amz-tagging", "x-amz-meta-a", "x-amz-checksum-crc32"),
    )
    credential = f"AWS4-HMAC-SHA256 Credential={text}, SignedHeaders=host, Signature=0"
    unsigned = [{"Host": text}, {"Authorization": credential}, {"Authorization": f"AWS {text}"}]
    with watching(stack) as turns:
        answers = [
            *(
                raw.request(verb, f"/{bucket}/k", b"", {name: text})
                for name in headers
                for verb in ("PUT", "GET")
            ),
            *(raw.send("GET", "/", b"", raw.sign("GET", "/") | each) for each in unsigned),
            raw.request("GET", f"/{bucket}/{escaped}"),
            raw.request("GET", f"/{bucket}/{quote(text[-1000:], safe='')}"),
            raw.request("GET", f"/{bucket}/k?response-content-type={escaped}"),
            raw.request("GET", f"/{bucket}?" + "&".join(f"{n:x}=" for n in range(3000))),
        ]
    assert {answer.status for answer in answers} <= {200, 400, 403, 404, 412, 501}
    assert turns.most_seconds < LONG_TURN_SECONDS
