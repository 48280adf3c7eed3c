"""What tells an operator about lost permissions, expiry, load and who is calling."""

import datetime
from importlib.metadata import version

import pytest

from gateway.tls import certificate_expiry
from tests.deploy.tools import events, listener_tls
from tests.front.wire import connect, head, read_answer
from tests.support.clients import RawClient, failure
from tests.support.process import wait_until
from tests.support.proxy import vendor_error


def test_a_vendor_key_without_permissions_is_counted_and_logged(launch, vendor):
    gateway = launch()
    bucket = gateway.new_bucket()
    assert RawClient(gateway.url, secret_key="wrong").request("GET", f"/{bucket}/k").status == 403
    assert gateway.raw.request("GET", f"/{bucket}/.s3-gateway/k").status == 403
    assert gateway.metric("s3gateway_backend_denials_total") == 0

    vendor.proxy.on(lambda each: each.is_record, vendor_error("oss", 403, "AccessDenied"), times=1)
    assert gateway.raw.request("POST", f"/{bucket}/k?uploads=").status == 403
    vendor.emulator.behaviours = {"deny-all"}
    for method in ("GET", "HEAD", "PUT"):
        assert gateway.raw.request(method, f"/{bucket}/k").status == 403
    assert gateway.metric("s3gateway_backend_denials_total", backend="main") == 4
    assert len(events(gateway, "backend_denied", level="warning", bucket=bucket)) == 4


def test_version_limits_and_the_certificates_end(launch, authority, tmp_path):
    gateway = launch(tls=listener_tls(tmp_path / "tls", authority), limits={"memory_mb": 100})
    assert gateway.metric("s3gateway_build_info", version=version("s3-dialect-gateway")) == 1
    assert gateway.metric("s3gateway_requests_limit", backend="main") == 1024
    assert gateway.metric("s3gateway_memory_limit_bytes") == 100e6
    expected = certificate_expiry((tmp_path / "tls" / "tls.crt").read_bytes())
    assert gateway.metric("s3gateway_certificate_expiry_timestamp_seconds") == expected


@pytest.mark.parametrize("year", [2031, 2051])  # X.509 spells dates from 2050 in another way
def test_reading_a_certificates_end(authority, year):
    end = datetime.datetime(year, 2, 3, 4, 5, 6, tzinfo=datetime.UTC)
    issued = authority.issue_cert("s3.test", not_after=end)
    assert certificate_expiry(issued.private_key_and_cert_chain_pem.bytes()) == end.timestamp()
    assert certificate_expiry(b"not a certificate") is None


def test_bytes_are_counted_while_they_move(launch):
    gateway, data = launch(), bytes(300_000)
    target = f"/{gateway.new_bucket()}/k"
    signed = gateway.raw.sign("PUT", target, data) | {"Content-Length": str(len(data))}
    with connect(gateway.raw) as connection:
        connection.sendall(head("PUT", target, signed) + data[:200_000])
        wait_until(lambda: gateway.metric("s3gateway_bytes_total", direction="in") == 200_000)
        connection.sendall(data[200_000:])
        assert read_answer(connection).status == 200


@pytest.mark.parametrize(
    ("trusted", "expected"),
    [
        (["127.0.0.1", "10.0.0.0/8"], "203.0.113.9"),
        (["127.0.0.1"], "10.1.1.1"),
        (["10.0.0.0/8"], ""),
    ],
)
def test_the_forwarded_address_counts_only_from_trusted_proxies(launch, trusted, expected):
    gateway = launch(trusted_proxies=trusted)
    gateway.raw.request(
        "GET", "/", headers={"X-Forwarded-For": "192.0.2.66, 203.0.113.9:4711, 10.1.1.1"}
    )
    [line] = wait_until(lambda: events(gateway, "request"))
    assert (line["remote"], line["forwarded_for"]) == ("127.0.0.1", expected)


@pytest.mark.on("cos", "oss")
def test_a_tag_that_the_vendor_refuses_is_explained(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k")
    tagging = {"TagSet": [{"Key": "部门", "Value": "财务"}]}
    error = failure(s3.put_object_tagging, Bucket=bucket, Key="k", Tagging=tagging)["Error"]
    assert (error["Code"], "ASCII letters" in error["Message"]) == ("InvalidTag", True)
