"""The signers against the vendors' published and SDK-made vectors."""

import json
from datetime import datetime
from pathlib import Path

import pytest
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest

from gateway.config.access_keys import Credentials
from gateway.config.schema import BackendSettings
from gateway.dialects import cos, jss, make_dialect, oss
from gateway.dialects.base import no_content
from gateway.dialects.wire import Call
from tests.support.stack import backend_settings


def vectors(vendor, keep=lambda vector: True):
    text = (Path(__file__).parents[1] / "vectors" / f"{vendor}-signatures.json").read_text("utf-8")
    return pytest.mark.parametrize(
        "vector", list(filter(keep, json.loads(text)["vectors"])), ids=lambda each: each["name"]
    )


def lowered(headers):
    return {name.lower(): value for name, value in headers.items()}


def dialect_for(name, **settings):
    return make_dialect(
        BackendSettings.model_validate(backend_settings(name, "127.0.0.1:1") | settings)
    )


def call_of(vector):
    target = vector["bucket"] or "", vector["key"] or ""
    query, headers = dict(vector["query"]), lowered(vector["headers"])
    return Call("", vector["method"], no_content, *target, query, headers)


@vectors("cos")
def test_cos(vector):
    if vector["secret_key"]:
        assert cos.sign_key(vector["secret_key"], vector["key_time"]) == vector["sign_key"]
    names = ("secret_id", "sign_key", "key_time", "method", "path", "query", "signed_headers")
    assert cos.authorization(*(vector[name] for name in names)) == vector["authorization"]


@vectors("cos")
def test_cos_sends_the_path_as_its_sdk_does(vector):
    call = Call("", "GET", no_content, "examplebucket-1250000000", vector["path"][1:])
    sent = dialect_for("cos").sign(call, Credentials("id", "secret"), 0).target
    # Tencent's page leaves brackets as they are; its SDK escapes them.
    expected = vector["request_target"].partition("?")[0].replace("(", "%28").replace(")", "%29")
    assert sent == expected.replace("//", "/%2F")  # COS would merge bare slashes


@vectors("oss")
def test_oss(vector):
    keys = Credentials(vector["access_key_id"], vector["secret"], vector["security_token"] or "")
    region, expected, call = (
        vector.get("region", "cn-hangzhou"),
        vector["expected"],
        call_of(vector),
    )
    now = int(datetime.fromisoformat(vector["time"]).timestamp())
    dialect = dialect_for("oss", region=region, signature=vector["version"])
    headers = dialect.sign(call, keys, now).headers
    assert headers.items() >= expected["added_headers"].items()
    if also := vector.get("additional_headers"):
        headers["authorization"] = oss.authorization_v4(keys, region, call, headers, also)
    assert headers["authorization"] == expected["authorization"]


@vectors("jss", lambda vector: vector["kind"] == "header")
def test_jss(vector):
    keys, call = Credentials(vector["access_key"], vector["secret_key"]), call_of(vector)
    assert jss.authorization(keys, call, call.headers) == vector["expected_authorization"]


@pytest.mark.parametrize("addressing", ["path", "virtual"])
def test_s3_signs_as_botocore_does(addressing):
    """moto checks no signature, so botocore is the judge."""
    dialect = dialect_for("s3", endpoint="https://store.test:8443", addressing=addressing)
    query = {"partNumber": "2", "uploadId": "a+b/c=", "uploads": ""}
    call = Call(
        "", "PUT", no_content, "data", "a b+c//文/../%", query, {"x-amz-meta-a": "x  y"}, b"body"
    )
    _, target, headers = dialect.sign(call, Credentials("id", "secret", "token"), 1700000000)
    assert (headers["host"], target.startswith("/data/")) == (
        ("store.test:8443", True) if addressing == "path" else ("data.store.test:8443", False)
    )

    signed = {name: headers[name] for name in headers.keys() - {"authorization", "accept-encoding"}}
    request = AWSRequest("PUT", f"https://{headers['host']}{target}", signed, b"body")
    request.context["timestamp"] = "20231114T221320Z"
    auth = S3SigV4Auth(Credentials("id", "secret"), "s3", "us-east-1")
    signature = auth.signature(
        auth.string_to_sign(request, auth.canonical_request(request)), request
    )
    assert headers["authorization"].endswith(f"Signature={signature}")
    assert signed["x-amz-security-token"] == "token"
    assert signed["x-amz-content-sha256"] == auth.payload(request)
