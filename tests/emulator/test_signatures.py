"""The signature checks against the recorded vectors."""

import json
import time
from dataclasses import replace
from datetime import datetime
from email.utils import parsedate_to_datetime
from pathlib import Path

import pytest

from gateway.emulator import EmulatorSettings
from gateway.emulator.errors import VendorError
from gateway.emulator.signatures import authenticate, cos
from gateway.emulator.wire import parse_request


def vectors(vendor, keep=lambda vector: True):
    path = Path(__file__).parents[1] / "vectors" / f"{vendor}-signatures.json"
    found = list(filter(keep, json.loads(path.read_text(encoding="utf-8"))["vectors"]))
    return pytest.mark.parametrize("vector", found, ids=lambda vector: vector["name"])


def settings_at(moment, vendor, access_key, secret_key, **more):
    offset = moment - time.time()
    return EmulatorSettings(vendor, Path(), access_key, secret_key, clock_offset=offset, **more)


def assert_verifies(request, settings):
    assert authenticate(request, settings)
    for other_request, other_settings in (
        (request, replace(settings, secret_key="another")),
        (replace(request, method="PATCH"), settings),
    ):
        with pytest.raises(VendorError, match="SignatureDoesNotMatch"):
            authenticate(other_request, other_settings)
    with pytest.raises(VendorError, match=r"Skewed|xpired"):
        authenticate(request, replace(settings, clock_offset=settings.clock_offset + 86400))


def cos_request(vector):
    headers = vector["signed_headers"] | {"Authorization": vector["authorization"]}
    settings = settings_at(
        int(vector["key_time"].split(";")[0]),
        "cos",
        vector["secret_id"],
        vector["secret_key"] or "",
        security_token=headers.get("x-cos-security-token"),
    )
    return parse_request(vector["method"], vector["request_target"], headers, settings), settings


@vectors("cos")
def test_cos_string_and_signature(vector):
    request, _ = cos_request(vector)
    fields = dict(pair.split("=") for pair in vector["authorization"].split("&"))
    text = cos.http_string(request, fields, request.headers["host"])
    assert text == vector["http_string"]
    assert cos.signature(vector["sign_key"], vector["key_time"], text) == vector["signature"]


@vectors("cos", lambda vector: vector["secret_key"])
def test_cos_request(vector):
    assert_verifies(*cos_request(vector))


@vectors("oss")
def test_oss_request(vector):
    expected = vector["expected"]
    headers = {
        "Host": f"{vector['bucket']}.oss.test" if vector["bucket"] else "oss.test",
        **vector["headers"],
        **expected["added_headers"],
        "Authorization": expected["authorization"],
    }
    own_date = vector["headers"].get("x-oss-date")
    moment = parsedate_to_datetime(own_date) if own_date else datetime.fromisoformat(vector["time"])
    settings = settings_at(
        moment.timestamp(),
        "oss",
        vector["access_key_id"],
        vector["secret"],
        domain=headers["Host"].removeprefix(f"{vector['bucket']}."),
        region=vector.get("region"),
        security_token=vector["security_token"],
    )
    request = parse_request(vector["method"], expected["request_target"], headers, settings)
    assert_verifies(request, settings)


@vectors("jss")
@pytest.mark.parametrize("style", ["host", "path"])
def test_jss_request(vector, style):
    bucket, key, headers = vector["bucket"], vector["key"], dict(vector["headers"])
    headers["Host"] = f"{bucket}.jss.test" if style == "host" else "jss.test"
    target = f"/{key}" if style == "host" else f"/{bucket}/{key}"
    if vector["kind"] == "header":
        headers["Authorization"] = vector["expected_authorization"]
        moment = parsedate_to_datetime(headers["Date"]).timestamp()
    else:
        target += "?" + vector["expected_query"]
        moment = vector["expires"] - 60
    settings = settings_at(moment, "jss", vector["access_key"], vector["secret_key"])
    assert_verifies(parse_request(vector["method"], target, headers, settings), settings)
