"""A fault in the gateway's own vendor credentials, token or clock is not the client's 403."""

import re

import pytest

from tests.support.proxy import vendor_error
from tests.support.stack import CLOUDS, Stack

REQUESTS = [
    ("GET", "/k"),
    ("HEAD", "/k"),
    ("PUT", "/k"),
    ("DELETE", "/k"),
    ("GET", ""),
    ("HEAD", ""),
]
# The setting of the emulator that is changed under the gateway, and the codes of the vendors.
FAULTS = {
    "key": ("access_key", "another-key", "InvalidAccessKeyId " * 3),
    "secret": ("secret_key", "another-secret", "SignatureDoesNotMatch " * 3),
    "clock": ("clock_offset", 7200, "RequestHasExpired RequestTimeTooSkewed RequestTimeTooSkewed"),
    "token": ("security_token", "another-token", "InvalidAccessKeyId InvalidSecurityToken"),
}
CASES = [
    pytest.param(cloud, setting, value, code, id=f"{cloud}-{fault}")
    for fault, (setting, value, codes) in FAULTS.items()
    for cloud, code in zip(CLOUDS, codes.split(), strict=False)
]


def assert_own_fault(raw, bucket, capsys, code, request_id_of):
    for method, path in REQUESTS:
        capsys.readouterr()
        got = raw.request(method, f"/{bucket}{path}")
        assert got.outcome == (500, None if method == "HEAD" else "InternalError"), (method, path)
        assert code.encode() not in got.body
        *_, line = [
            line for line in capsys.readouterr().err.splitlines() if "backend_fault" in line
        ]
        assert re.search(rf"vendor_code\W+{code}\b", line), line
        assert request_id_of() in line


@pytest.mark.parametrize(("cloud", "setting", "value", "code"), CASES)
def test_it_is_a_500_logged_with_the_vendors_code_and_id(lab, capsys, cloud, setting, value, code):
    token = {"security_token": "the-token"} if setting == "security_token" else {}
    stack, request_ids = Stack.start(lab, cloud), []
    bucket = stack.gateway.new_bucket()
    setattr(stack.emulator, setting, value)

    async def noting_the_id(exchange):
        reply = await exchange.forward()
        request_ids.append(next(v for n, v in reply.headers.items() if n.endswith("-request-id")))
        return reply

    stack.proxy.on(lambda exchange: True, noting_the_id)
    raw = stack.another_gateway(token).raw
    assert_own_fault(raw, bucket, capsys, code, lambda: request_ids[-1])


@pytest.mark.on("s3")
@pytest.mark.parametrize(("status", "code"), [(403, "InvalidAccessKeyId"), (400, "ExpiredToken")])
def test_likewise_on_an_s3_store(stack, raw, bucket, capsys, status, code):
    stack.proxy.on(lambda exchange: True, vendor_error("s3", status, code))
    assert_own_fault(raw, bucket, capsys, code, lambda: "VENDORREQ1")


@pytest.mark.on(*CLOUDS)
def test_a_denial_by_the_vendor_stays_a_403(stack, raw, bucket):
    stack.emulator.behaviours = {"deny-all"}
    assert {raw.request(method, f"/{bucket}{path}").status for method, path in REQUESTS} == {403}
