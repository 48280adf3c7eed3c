"""Seeded properties of the parsers: whatever comes in, a value or a refusal comes out."""

import json
import time
from urllib.parse import quote

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fuzz.targets import TARGETS
from gateway.dialects import jss_replies
from gateway.s3 import bodies
from gateway.s3.auth import authenticate
from gateway.s3.errors import S3Error
from gateway.s3.payload import PayloadVerifier
from gateway.s3.request import escape_paths, parse_request
from tests.front.wire import (
    SIGNED_CHUNKS,
    STREAMING_MODES,
    UNSIGNED_TRAILER,
    ChunkSigner,
    Put,
    checksum,
    flipped,
    frames,
)
from tests.support.clients import ACCESS_KEY, SECRET_KEY, RawClient

TOKENS = [
    *(bytes([each]) for each in b"\0\r\n \t%&=,;:/?<>\"'\\-0[]{}\xff"),
    *(b"%ff", b"%00", b"9" * 30, b"9" * 5000, "²é😀".encode(), b"\xef\xbb\xbf", b"\xed\xa0\x80"),
    *(b"<a/>", b"<!--", b"<![CDATA[", b"&#0;", b"&#xD800;", b"&e;", b"<!DOCTYPE a>", b"<?a?>"),
    *(b"null", b"1e999", b"NaN", b"\\ud800", b"[" * 2000),
]


def seeded(examples):
    return settings(
        derandomize=True,
        database=None,
        deadline=None,
        max_examples=examples,
        suppress_health_check=list(HealthCheck),
    )


@st.composite
def mutations(draw, seeds):
    data = draw(st.sampled_from(seeds))
    for _ in range(draw(st.integers(1, 3))):
        at, cut = draw(st.integers(0, len(data))), draw(st.sampled_from([0, 1, 4, 20, 9999]))
        data = data[:at] + draw(st.sampled_from(TOKENS) | st.binary(max_size=4)) + data[at + cut :]
    return data


@pytest.mark.parametrize("name", TARGETS)
def test_changed_input_is_read_or_refused(name):
    check, seeds = TARGETS[name]
    assert check(seeds[0])

    @seeded(200)
    @given(mutations(seeds))
    def never_fails(data):
        check(data)

    never_fails()


class Stream:
    """A valid aws-chunked body, and the gateway's verdict on any bytes sent in its place."""

    def __init__(self, mode, chunks):
        self.payload = b"".join(chunks)
        signed = Put.of(RawClient("http://gateway.test"), "/own/k", self.payload, mode).headers
        trailer = f"x-amz-checksum-crc32:{checksum('crc32', self.payload)}".encode()
        signer = None if mode == UNSIGNED_TRAILER else ChunkSigner(signed)
        self.body = b"".join(frames(chunks, b"" if mode == SIGNED_CHUNKS else trailer, signer))
        request = parse_request("PUT", "/own/k", signed.items(), None)
        self._headers = request.headers
        self._identity = authenticate(request, {ACCESS_KEY: SECRET_KEY}.get, time.time())

    def decode(self, *pieces):
        verifier = PayloadVerifier(self._headers, self._identity)
        try:
            payload = b"".join([out for piece in pieces for out in verifier.feed(piece)])
            verifier.finish()
        except S3Error:
            return None
        return payload


CHUNK = st.binary(min_size=1, max_size=40) | st.sampled_from([b"\r\n", b"0\r\n\r\n", b"\n"])


@pytest.mark.parametrize("mode", STREAMING_MODES)
@seeded(15)
@given(chunks=st.lists(CHUNK, max_size=4))
def test_chunks_decode_at_every_split_point(mode, chunks):
    stream = Stream(mode, chunks)
    body = stream.body
    assert stream.decode(*(bytes([byte]) for byte in body)) == stream.payload
    for at in range(len(body)):
        assert stream.decode(body[:at], body[at:]) == stream.payload
        assert stream.decode(flipped(body, at)) in (None, stream.payload)
        if body[at:].strip(b"\r\n"):
            assert stream.decode(body[:at]) is None


@seeded(200)
@given(st.text(min_size=1, max_size=20).filter(lambda key: max(key) < "\U0010ff00"))
def test_any_key_survives_a_delete_body(key):
    references = "".join(f"&#x{ord(char):x};" for char in key)
    body = f"<Delete><Object><Key>{references}</Key></Object></Delete>".encode()
    assert [ref.key for ref, _ in bodies.parse_delete(body)[0]] == [key]


JSON_FIELDS = "HasNext Contents Key Size ETag LastModified Upload UploadId Part Buckets code"
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(JSON_FIELDS.split()), inner, max_size=4)
    ),
    max_leaves=8,
)


@seeded(200)
@given(JSON)
def test_json_of_any_shape_is_read_or_refused(value):
    TARGETS["json-replies"].check(json.dumps(value).encode())


@pytest.mark.parametrize("unclear", ["1", '"yes"', "[true]"])
def test_an_unclear_flag_is_not_taken_for_the_end_of_a_listing(unclear):
    assert jss_replies.parse(b'{"HasNext":"True"}').has_next(may_go_on=False) is True
    with pytest.raises(S3Error):
        jss_replies.parse(f'{{"HasNext":{unclear}}}'.encode()).has_next(may_go_on=False)


@seeded(200)
@given(st.lists(st.text(max_size=12), max_size=5))
def test_escaping_many_keys_at_once_equals_the_standard_librarys(keys):
    assert escape_paths(keys) == [quote(key) for key in keys]
