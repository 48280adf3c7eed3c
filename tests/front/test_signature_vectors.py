"""The worked examples in Amazon's documentation of Signature V4 and V2 for S3."""

import hashlib

import pytest

from gateway.s3.auth import authenticate
from gateway.s3.errors import S3Error
from gateway.s3.payload import PayloadVerifier
from gateway.s3.request import parse_request
from tests.front.wire import SIGNED_CHUNKS, SIGNED_TRAILER, flipped

KEY = "AKIAIOSFODNN7EXAMPLE"
SECRETS = {KEY: "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY"}
MAY_24_2013 = 1369353600
MARCH_27_2007_19_40 = 1175024400
CREDENTIAL = f"{KEY}/20130524/us-east-1/s3/aws4_request"
HOST = {"host": "examplebucket.s3.amazonaws.com"}
LINK = (
    "/test.txt?X-Amz-Algorithm=AWS4-HMAC-SHA256"
    f"&X-Amz-Credential={CREDENTIAL.replace('/', '%2F')}"
    "&X-Amz-Date=20130524T000000Z&X-Amz-Expires=86400&X-Amz-SignedHeaders=host"
    "&X-Amz-Signature=aeeed9bbccd4d02ee5c0109b86d86835f995330da4c265957d157751f604d404"
)


def check(method, target, headers, now=MAY_24_2013):
    request = parse_request(method, target, headers.items(), "s3.amazonaws.com")
    return authenticate(request, SECRETS.get, now)


def code_of(call, *args):
    with pytest.raises(S3Error) as raised:
        call(*args)
    return raised.value.code


def v4_headers(signature, more):
    empty = hashlib.sha256().hexdigest()
    headers = {**HOST, "x-amz-date": "20130524T000000Z", "x-amz-content-sha256": empty, **more}
    fields = f"Credential={CREDENTIAL},SignedHeaders={';'.join(sorted(headers))}"
    return headers | {"authorization": f"AWS4-HMAC-SHA256 {fields},Signature={signature}"}


PUT_HEADERS = {
    "date": "Fri, 24 May 2013 00:00:00 GMT",
    "x-amz-storage-class": "REDUCED_REDUNDANCY",
    "x-amz-content-sha256": hashlib.sha256(b"Welcome to Amazon S3.").hexdigest(),
}
V4_EXAMPLES = {
    "f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41": (
        ("GET", "/test.txt", {"range": "bytes=0-9"})
    ),
    "98ad721746da40c64f1a55b78f14c238d841ea1380cd77a1b5971af0ece108bd": (
        ("PUT", "/test$file.text", PUT_HEADERS)
    ),
    "fea454ca298b7da1c68078a5d1bdbfbbe0d65c699e0f91ac7a200a0136783543": (
        ("GET", "/?lifecycle", {})
    ),
    "34b48302e7b5fa45bde8084f4b7868a86f0a534bc59db6670ed5711ef69dc6f7": (
        ("GET", "/?max-keys=2&prefix=J", {})
    ),
}


@pytest.mark.parametrize("signature", V4_EXAMPLES)
def test_v4_header(signature):
    method, target, more = V4_EXAMPLES[signature]
    assert check(method, target, v4_headers(signature, more)).access_key == KEY
    assert code_of(check, method, target, v4_headers(signature[::-1], more)) == (
        "SignatureDoesNotMatch"
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_v4_header_holds_for_fifteen_minutes_either_way(sign):
    signature, (method, target, more) = next(iter(V4_EXAMPLES.items()))
    request = method, target, v4_headers(signature, more)
    assert check(*request, MAY_24_2013 + sign * 900).access_key == KEY
    assert code_of(check, *request, MAY_24_2013 + sign * 901) == "RequestTimeTooSkewed"


@pytest.mark.parametrize(("last_good", "first_bad"), [(86400, 86401), (-900, -901)])
def test_v4_presigned_holds_for_its_lifetime(last_good, first_bad):
    assert check("GET", LINK, HOST, MAY_24_2013 + last_good).access_key == KEY
    assert code_of(check, "GET", LINK, HOST, MAY_24_2013 + first_bad) == "AccessDenied"


def chunked_example(seed, more, signatures, trailer=""):
    headers = {
        "host": "s3.amazonaws.com",
        "content-encoding": "aws-chunked",
        "x-amz-decoded-content-length": "66560",
        "x-amz-storage-class": "REDUCED_REDUNDANCY",
    }
    first, second, last = signatures
    body = (
        f"10000;chunk-signature={first}\r\n{'a' * 65536}\r\n"
        f"400;chunk-signature={second}\r\n{'a' * 1024}\r\n"
        f"0;chunk-signature={last}\r\n{trailer}\r\n"
    )
    return v4_headers(seed, headers | more), body.encode()


CHUNKED = chunked_example(
    "4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9",
    {"x-amz-content-sha256": SIGNED_CHUNKS, "content-length": "66824"},
    [
        "ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648",
        "0055627c9e194cb4542bae2aa5492e3c1575bbb81b612b7d234b86a503ef5497",
        "b6c6ea8a5354eaf15b3cb7646744f4275b71ea724fed81ceb9323e279d449df9",
    ],
)
WITH_TRAILER = chunked_example(
    "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e",
    {"x-amz-content-sha256": SIGNED_TRAILER, "x-amz-trailer": "x-amz-checksum-crc32c"},
    [
        "b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2",
        "1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7",
        "2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992",
    ],
    "x-amz-checksum-crc32c:sOO8/Q==\r\nx-amz-trailer-signature:"
    "d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435\r\n",
)


@pytest.mark.parametrize(("headers", "body"), [CHUNKED, WITH_TRAILER], ids=["plain", "trailer"])
def test_v4_chunked(headers, body):
    def payload_of(framed):
        verifier = PayloadVerifier(headers, check("PUT", "/examplebucket/chunkObject.txt", headers))
        payload = b"".join(verifier.feed(framed))
        verifier.finish()
        return payload

    assert payload_of(body) == b"a" * 66560
    assert code_of(payload_of, flipped(body, 1000)) == "SignatureDoesNotMatch"
    assert code_of(payload_of, flipped(body, -5)) == "SignatureDoesNotMatch"


@pytest.mark.parametrize(
    ("target", "clock", "signature"),
    [
        ("/photos/puppy.jpg", "19:36:42", "bWq2s1WEIj+Ydj0vQ697zp+IXMU="),
        ("/?prefix=photos&max-keys=50&marker=puppy", "19:42:41", "htDYFYduRNen8P9ZfE/s9SuKy0U="),
        ("/?acl", "19:44:46", "c2WLPFtWHVgbEmeEG93a4cG37dM="),
    ],
)
def test_v2_header(target, clock, signature):
    headers = {
        "Host": "johnsmith.s3.amazonaws.com",
        "Date": f"Tue, 27 Mar 2007 {clock} +0000",
        "Authorization": f"AWS {KEY}:{signature}",
    }
    now = MARCH_27_2007_19_40
    assert check("GET", target, headers, now).access_key == KEY
    assert code_of(check, "DELETE", target, headers, now) == "SignatureDoesNotMatch"
    assert code_of(check, "GET", target, headers, now + 1800) == "RequestTimeTooSkewed"
