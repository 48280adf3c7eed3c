"""Well-signed nonsense for every operation gets an S3 answer, never a 500 or a hang.

Set ARBITRARY_REQUESTS for a longer run.
"""

import os
from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fuzz.seeds import BODIES
from gateway.operations.table import OPERATIONS
from tests.front.test_parser_properties import mutations, seeded
from tests.front.wire import UNSIGNED, UNSIGNED_TRAILER, content_md5, exchange, head
from tests.support.uploads import Upload

EXAMPLES = int(os.environ.get("ARBITRARY_REQUESTS", "150"))
ROUTES = [(*route, operation) for route, listed in OPERATIONS.items() for operation in listed]
WORDS = st.sampled_from(
    [
        *("", "0", "1", "2", "-1", "1000", "10001", "9" * 20, "²", "é", "a", "k", "/", "*", "null"),
        *("url", "true", "yes", "AES256", "aws:kms", "CRC32", "SHA256", "FULL_OBJECT", "REPLACE"),
        *(
            "AAAAAA==",
            "private",
            "public-read",
            "GLACIER",
            "a=b&c",
            '"a"',
            "<&>",
            "%",
            "%ff",
            "a?b",
        ),
        *("bytes=0-0", "bytes=-1", "bytes=9-", "Fri, 24 May 2013 00:00:00 GMT", "0001-01-01"),
    ]
)
PRINTABLE = st.text(st.characters(exclude_categories=["C", "Z"]), max_size=8)
TEXT = WORDS | st.text(max_size=8)
PLAIN_HEADERS = ["range", "content-type", "content-disposition", "expires", "content-language"]
OPEN_UPLOAD = "the-open-upload"
SET_BY_SIGNER = {"x-amz-date", "x-amz-content-sha256", "x-amz-security-token"}


def some_of(names, values):
    names = sorted(names)
    return st.dictionaries(st.sampled_from(names), values, max_size=2) if names else st.just({})


@st.composite
def requests(draw, bucket):
    method, level, operation = draw(st.sampled_from(ROUTES))
    key = draw(st.just("k") | TEXT.filter(bool))
    path = {"service": "/", "bucket": f"/{bucket}"}.get(level, f"/{bucket}/{quote(key, safe='')}")
    usual = {"list-type": "2", "uploadId": OPEN_UPLOAD}
    query = {name: usual.get(name, "") for name in operation.selector.split()}
    if method == "PUT" and "partNumber" in operation.parameters:
        query["partNumber"] = "1"
    query |= draw(some_of(operation.parameters, TEXT))
    pairs = [f"{name}={quote(value, safe='')}" for name, value in query.items()]

    names = {*operation.headers, *PLAIN_HEADERS} - SET_BY_SIGNER
    headers = {"x-amz-copy-source": f"/{bucket}/k"} if level == "copy" else {}
    for name, value in draw(some_of(names, WORDS | PRINTABLE)).items():
        headers[name + "a_b" if name.endswith("-") else name] = value
    body = (
        draw(st.sampled_from([b"", *BODIES]) | mutations(BODIES)) if operation.takes_body else b""
    )
    headers |= {"Content-Length": str(len(body)), **content_md5(body)}
    mode = draw(st.sampled_from([None, None, None, UNSIGNED, UNSIGNED_TRAILER]))
    return method, path + "?" * bool(pairs) + "&".join(pairs), body, headers, mode


@pytest.mark.on("cos", "oss", "jss")  # moto itself answers such input with a 500
@pytest.mark.quick_on("cos")
def test_any_signed_request_gets_a_proper_answer(s3, raw, bucket, capfd):
    statuses = set()

    @seeded(EXAMPLES)
    @given(requests(bucket))
    def gets_an_answer(request):
        method, target, body, headers, mode = request
        raw.request("PUT", f"/{bucket}")
        if OPEN_UPLOAD in target:
            upload = Upload(s3, bucket, "k").put(1, b"part")
            target = target.replace(OPEN_UPLOAD, quote(upload.id, safe=""))
        if method in ("GET", "HEAD") or "x-amz-copy-source" in headers:
            raw.request("PUT", f"/{bucket}/k", b"an object to read")
        signed = raw.sign(method, target, body, headers, mode)
        answer = exchange(raw, head(method, target, signed) + body, method)
        assert answer.status < 500 or answer.status == 501, answer.body
        assert answer.status < 400 or method == "HEAD" or answer.code
        assert answer.status != 403 or answer.code != "SignatureDoesNotMatch"
        statuses.add(answer.status)

    gets_an_answer()
    assert statuses >= {200, 400, 404}
    assert "unexpected_error" not in capfd.readouterr().err
