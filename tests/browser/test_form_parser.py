"""Properties of the form parser, against urllib3's encoder, and AWS's worked example."""

from base64 import b64encode
from datetime import UTC, datetime
from itertools import pairwise

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from urllib3 import encode_multipart_formdata

from gateway.s3.auth import authenticate_post_upload
from gateway.s3.errors import S3Error
from gateway.s3.form_data import FormDecoder
from gateway.s3.post_policy import parse_policy
from tests.browser.forms import HEADERS, before_file, encode
from tests.front.test_parser_properties import seeded

BOUNDARY = "bound"
NEAR_BOUNDARIES = [
    b"\r",
    b"\n",
    b"\r\n",
    b"--",
    b"\r\n--boun",
    b"\n--bound\r\n",
    b"--bound--",
    b"d",
]
contents = st.lists(st.sampled_from(NEAR_BOUNDARIES) | st.binary(max_size=9)).map(b"".join)
names = st.text("aBx-_.", min_size=1, max_size=8)
fields = st.lists(
    st.tuples(names, st.text(max_size=20)), max_size=5, unique_by=lambda f: f[0].lower()
)


@st.composite
def forms(draw):
    before, after, data = draw(fields), draw(fields), draw(contents)
    assume(b"\r\n--bound" not in b"\r\n" + data)
    body, content_type = encode_multipart_formdata(
        [*before, ("File", ("a", data)), *after], BOUNDARY
    )
    return body, content_type, {name.lower(): value for name, value in before}, data


def decode(content_type, body, cuts=()):
    decoder, edges = FormDecoder(content_type), sorted({0, *cuts, len(body)})
    data = b"".join(out for start, end in pairwise(edges) for out in decoder.feed(body[start:end]))
    decoder.finish()
    return decoder.fields, data


@seeded(60)
@given(forms(), st.data())
def test_a_form_reads_back_however_its_bytes_arrive(form, more):
    body, content_type, *expected = form
    for cuts in (more.draw(st.sets(st.integers(0, len(body)))), range(len(body))):
        assert list(decode(content_type, body, cuts)) == expected


@seeded(15)
@given(forms())
def test_no_start_of_a_form_passes_for_a_whole_one(form):
    body, content_type, *_ = form
    for length in range(len(body) - len(b"\r\n")):
        with pytest.raises(S3Error, match="MalformedPOSTRequest"):
            decode(content_type, body[:length])


@pytest.mark.parametrize("step", [1000, 1_000_000])
def test_exactly_20_kib_may_come_before_the_file(step):
    def read(extra):
        room = 20 * 1024 - len(before_file({"a": ""}))
        body = encode({"a": "x" * (room + extra)}, bytes(50_000))
        return decode(HEADERS["Content-Type"], body, range(0, len(body), step))[1]

    assert read(0) == bytes(50_000)
    with pytest.raises(S3Error, match="MaxPostPreDataLengthExceededError"):
        read(1)


@pytest.mark.parametrize("step", [1, 2, 3, 1000])
def test_only_blanks_may_share_the_line_of_the_closing_boundary(step):
    def read(rest):
        body = encode({}).removesuffix(b"\r\n") + rest
        return decode(HEADERS["Content-Type"], body, range(0, len(body), step))[1]

    for rest in (b"", b" \t", b"\r\n", b" " * 99 + b"\r\nan epilogue"):
        assert read(rest) == b"data"
    for rest in (b"X", b"-\r\n", b" " * 99 + b"X", b"\rX", b"\r \n", b"\r\r\n", b"\n"):
        with pytest.raises(S3Error, match="MalformedPOSTRequest"):
            read(rest)


@pytest.mark.parametrize("header", ['name="file"; filename="{}"', 'filename="{}"; name=file'])
def test_names_in_utf_8_keep_every_byte(header):
    name = "à中Åà"  # read as Latin-1, some of its bytes are white space
    body = encode({name: "${filename}"})
    body = body.replace(b'name="file"; filename="a.txt"', header.format(name).encode())
    assert decode(HEADERS["Content-Type"], body)[0] == {name.lower(): name}


def test_a_file_name_cannot_blow_the_fields_up():
    body = encode({"a": "${filename}" * 1000}, filename="n" * 1000)
    with pytest.raises(S3Error, match="MaxPostPreDataLengthExceededError"):
        decode(HEADERS["Content-Type"], body)


# From "Example: Browser-Based Upload using HTTP POST" in the S3 API reference.
AWS_POLICY = """{ "expiration": "2015-12-30T12:00:00.000Z",
  "conditions": [
    {"bucket": "sigv4examplebucket"},
    ["starts-with", "$key", "user/user1/"],
    {"acl": "public-read"},
    {"success_action_redirect": "http://sigv4examplebucket.s3.amazonaws.com/successful_upload.html"},
    ["starts-with", "$Content-Type", "image/"],
    {"x-amz-meta-uuid": "14365123651274"},
    {"x-amz-server-side-encryption": "AES256"},
    ["starts-with", "$x-amz-meta-tag", ""],

    {"x-amz-credential": "AKIAIOSFODNN7EXAMPLE/20151229/us-east-1/s3/aws4_request"},
    {"x-amz-algorithm": "AWS4-HMAC-SHA256"},
    {"x-amz-date": "20151229T000000Z" }
  ]
}"""


def test_the_example_in_awss_reference():
    form = {
        "key": "user/user1/a.jpg",
        "acl": "public-read",
        "success_action_redirect": "http://sigv4examplebucket.s3.amazonaws.com/successful_upload.html",
        "content-type": "image/jpeg",
        "x-amz-meta-uuid": "14365123651274",
        "x-amz-server-side-encryption": "AES256",
        "x-amz-credential": "AKIAIOSFODNN7EXAMPLE/20151229/us-east-1/s3/aws4_request",
        "x-amz-algorithm": "AWS4-HMAC-SHA256",
        "x-amz-date": "20151229T000000Z",
        "x-amz-meta-tag": "",
        "policy": b64encode(AWS_POLICY.replace("\n", "\r\n").encode()).decode(),
        "x-amz-signature": "8afdbf4008c03f22c2cd3cdb72e4afbb1f6a588f3255ac628749a66d7f09699e",
    }
    secrets = {"AKIAIOSFODNN7EXAMPLE": "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY"}
    assert authenticate_post_upload(form, secrets.get).access_key == "AKIAIOSFODNN7EXAMPLE"
    policy, end = parse_policy(form["policy"]), datetime(2015, 12, 30, 12, tzinfo=UTC).timestamp()
    policy.check_fields(form, "sigv4examplebucket", end - 1)
    with pytest.raises(S3Error, match="Policy expired"):
        policy.check_fields(form, "sigv4examplebucket", end + 1)
