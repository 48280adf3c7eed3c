"""What each family of metrics counts."""

import re
import secrets
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http.client import IncompleteRead

import pytest

from gateway import metrics
from tests.deploy.chart import EVERY_OPTION, ROOT, Release, metrics_named
from tests.deploy.tools import Gate
from tests.support.clients import RawClient, refusal
from tests.support.process import sample_here, wait_until
from tests.support.proxy import drop_request, lose_reply, vendor_error
from tests.support.uploads import Upload


class Metered:
    """A gateway in this process, whose backend has a name that no other test uses."""

    def __init__(self, lab, vendor, backend=None, **settings):
        self.backend = f"backend-{secrets.token_hex(4)}"
        gateway = lab.gateway({self.backend: vendor.backend(**backend or {})}, **settings)
        self.s3, self.raw, self.bucket = gateway.s3, gateway.raw, gateway.new_bucket()

    def value(self, name, **labels):
        return read(name, backend=self.backend, **labels)

    def outcomes(self):
        counts = {each: self.value("completes_total", outcome=each) for each in OUTCOMES}
        return {outcome: count for outcome, count in counts.items() if count}


OUTCOMES = ("succeeded", "recovered", "failed", "failed_after_200")


def exposition():
    return metrics.exposition().decode()


def read(name, **labels):
    return sample_here(f"s3gateway_{name}", **labels)


@pytest.fixture
def metered(lab, vendor):
    return Metered(lab, vendor)


def test_requests_latency_and_bytes(metered):
    target, value = f"/{metered.bucket}/k", metered.value
    sent_before = value("bytes_total", direction="in")
    for _ in range(2):
        metered.raw.request("PUT", target, b"x" * 1000)
    metered.raw.request("GET", target, headers={"Range": "bytes=0-299"})
    missing = metered.raw.request("GET", f"{target}-missing")

    assert value("requests_total", operation="PutObject", code="OK") == 2
    assert value("requests_total", operation="GetObject", code="OK") == 1
    assert value("requests_total", operation="GetObject", code="NoSuchKey") == 1
    assert value("bytes_total", direction="in") - sent_before == 2000
    assert value("bytes_total", direction="out") == 300 + len(missing.body)
    for family in ("request_duration_seconds", "upstream_duration_seconds"):
        assert value(f"{family}_count", operation="PutObject") == 2
        assert value(f"{family}_bucket", operation="PutObject", le="1200.0") == 2
    upstream = value("upstream_duration_seconds_sum", operation="PutObject")
    assert 0 < upstream < value("request_duration_seconds_sum", operation="PutObject")
    assert value("upstream_faults_total") == value("upstream_retries_total") == 0


def test_retries_and_faults(metered, vendor):
    vendor.proxy.on(lambda exchange: True, drop_request, times=1)
    vendor.proxy.on(lambda exchange: True, vendor_error("oss", 500, "InternalError"), times=1)
    metered.s3.list_objects_v2(Bucket=metered.bucket)
    assert metered.value("upstream_retries_total") == 2
    assert metered.value("upstream_faults_total", cause="cut") == 1
    assert metered.value("upstream_faults_total", cause="server") == 1
    assert metered.value("requests_total", operation="ListObjectsV2", code="OK") == 1


def test_authentication_failures(lab, vendor):
    reader = {"access_key": "reader", "secret_key": "secret", "buckets": {"*": "read"}}
    url = lab.gateway(vendor, clients=[reader]).url
    for keys, code in [
        (("nobody", "secret"), "InvalidAccessKeyId"),
        (("reader", "wrong"), "SignatureDoesNotMatch"),
        (("reader", "secret"), "AccessDenied"),
    ]:
        before = read("auth_failures_total", code=code), read("requests_total", code=code)
        assert RawClient(url, *keys).request("PUT", "/photos/k", b"x").code == code
        after = read("auth_failures_total", code=code), read("requests_total", code=code)
        assert after == (before[0] + 1, before[1] + 1)


def test_checksum_mismatches_name_the_side(metered, vendor):
    def counts():
        sides = ("client", "vendor")
        return [metered.value("checksum_mismatches_total", side=side) for side in sides]

    where = {"Bucket": metered.bucket, "Key": "k", "Body": b"data"}
    assert refusal(metered.s3.put_object, **where, ChecksumCRC32="AAAAAA==") == (400, "BadDigest")
    assert counts() == [1, 0]
    vendor.emulator.behaviours = {"wrong-checksum"}
    assert refusal(metered.s3.put_object, **where) == (500, "InternalError")
    assert counts() == [1, 1]


def test_completes_that_succeed_recover_and_fail(metered, vendor):
    first, second, third = (Upload(metered.s3, metered.bucket, key).fill(10) for key in "abc")
    first.complete()
    assert metered.outcomes() == {"succeeded": 1}
    vendor.proxy.on(lambda exchange: exchange.is_complete, lose_reply, times=1)
    second.complete()
    assert metered.outcomes() == {"succeeded": 1, "recovered": 1}
    assert refusal(third.complete, [{"PartNumber": 1, "ETag": "0" * 32}]) == (400, "InvalidPart")
    assert metered.outcomes() == {"succeeded": 1, "recovered": 1, "failed": 1}


def test_an_error_inside_a_200_is_an_error(lab, vendor):
    metered = Metered(lab, vendor, complete={"hold_seconds": 0, "keepalive_seconds": 0.02})
    upload = Upload(metered.s3, metered.bucket, "k").fill(10)
    gate = Gate(vendor.proxy, lambda exchange: exchange.is_complete)
    headers = metered.raw.sign("POST", upload.target, upload.xml)
    response = metered.raw.start("POST", upload.target, upload.xml, headers).getresponse()
    wait_until(lambda: gate.waiting and metered.value("keepalives_total") >= 2)
    assert metered.value("requests_in_flight") == 1
    vendor.emulator.behaviours = {"merge-fails"}
    gate.open()

    blanks = re.search(rb"( *)<Error>.*<Code>InternalError<", response.read())[1]
    assert response.status == 200
    assert metered.outcomes() == {"failed_after_200": 1}
    complete = {"operation": "CompleteMultipartUpload"}
    assert metered.value("requests_total", **complete, code="InternalError") == 1
    assert metered.value("requests_total", **complete, code="OK") == 0
    assert metered.value("keepalives_total") == len(blanks)
    assert metered.value("requests_in_flight") == 0


def test_a_download_that_breaks_off_is_an_error(metered, vendor):
    async def half(exchange):
        return await exchange.cut_after(await exchange.forward(), 500_000)

    metered.s3.put_object(Bucket=metered.bucket, Key="k", Body=b"x" * 1_000_000)
    vendor.proxy.on(lambda exchange: True, half)
    with pytest.raises((IncompleteRead, ConnectionError)):
        metered.raw.request("GET", f"/{metered.bucket}/k")
    assert metered.value("requests_total", operation="GetObject", code="ServiceUnavailable") == 1


def test_damage_on_a_read_counts_for_the_vendors_side(metered, vendor):
    async def reversed_bytes(exchange):
        reply = await exchange.forward()
        reply.body = reply.body[::-1]
        return reply

    metered.s3.put_object(Bucket=metered.bucket, Key="k", Body=b"data")
    vendor.proxy.on(lambda exchange: True, reversed_bytes)
    assert metered.raw.request("GET", f"/{metered.bucket}/k").code == "InternalError"
    assert metered.value("checksum_mismatches_total", side="vendor") == 1


def test_lock_waits_and_those_that_run_out(lab, vendor, tmp_path):
    metered = Metered(lab, vendor, locks={"file": tmp_path / "locks", "wait_seconds": 0.05})
    put = partial(metered.raw.request, "PUT", f"/{metered.bucket}/k", b"x")
    gate = Gate(vendor.proxy, lambda exchange: exchange.is_data_put)
    with ThreadPoolExecutor() as pool:
        holder = pool.submit(put)
        wait_until(lambda: gate.waiting)
        refused = put()
        gate.open()
    assert (holder.result().status, refused.code) == (200, "SlowDown")
    assert metered.value("lock_wait_duration_seconds_count") == 2
    assert metered.value("lock_wait_duration_seconds_sum") >= 0.04
    assert metered.value("lock_timeouts_total") == 1
    assert metered.value("lock_store_errors_total") == metered.value("leases_lapsed_total") == 0


def test_a_lock_store_that_is_down(lab, vendor, tmp_path):
    (tmp_path / "no-folder").touch()
    metered = Metered(lab, vendor, locks={"file": tmp_path / "no-folder"})
    assert metered.raw.request("PUT", f"/{metered.bucket}/k", b"x").code == "ServiceUnavailable"
    assert metered.value("lock_store_errors_total") == 1


def test_listing_waits_and_those_that_fail(lab):
    vendor = lab.vendor("cos", proxied=True, listing_lag_seconds=600)
    patient, hasty = Metered(lab, vendor), Metered(lab, vendor, {"listing_wait_seconds": 0.05})

    def failures_after_a_put(metered, key):
        assert metered.raw.request("PUT", f"/{metered.bucket}/{key}", b"x").status == 200
        causes = ("timeout", "denied")
        return [metered.value("listing_waits_failed_total", cause=each) for each in causes]

    assert failures_after_a_put(patient, "a") == [0, 0]
    assert patient.value("listing_wait_duration_seconds_count") == 1
    vendor.emulator.behaviours = {"stale-listing"}
    assert failures_after_a_put(hasty, "b") == [1, 0]
    vendor.proxy.on(lambda exchange: exchange.is_listing, vendor_error("cos", 403, "AccessDenied"))
    assert failures_after_a_put(patient, "c") == [0, 1]


def test_swept_records(lab, vendor):
    metered = Metered(lab, vendor, {"records": {"keep_seconds": 0.01, "sweep_seconds": 0.2}})
    Upload(metered.s3, metered.bucket, "k").fill(10).complete()
    wait_until(lambda: metered.value("records_swept_total"))
    wait_until(lambda: lab.vendor_keys(vendor, metered.bucket) == ["k"])


def test_no_label_holds_what_a_client_or_a_vendor_chose(metered, vendor):
    raw, bucket, word = metered.raw, metered.bucket, f"chosen{secrets.token_hex(4)}"
    raw.request("PUT", f"/{bucket}/{word}", b"x", {f"x-amz-meta-{word}": word, "User-Agent": word})
    raw.request("GET", f"/{word}/{word}")
    raw.request("GET", f"/{bucket}?{word}={word}")
    raw.request("GET", f"/{bucket}/k", headers={f"x-amz-{word}": word})
    raw.request("POST", f"/{bucket}/k?uploadId={word}", f"<{word}/>".encode())
    raw.request("PATCH", f"/{bucket}/k")
    raw.send(word.upper(), "/", b"", {})
    raw.send("GET", "/", b"", {"Authorization": f"{word} {word}", "Host": word})
    RawClient(raw.url, word, word).request("GET", "/")
    vendor.proxy.on(lambda exchange: True, vendor_error("oss", 400, word))
    raw.request("GET", f"/{bucket}/k")
    assert metered.value("requests_total") >= 6
    assert not re.search(f"{word}|{word.upper()}|{bucket}|PATCH", exposition())


def exported_names():
    """With the suffixes under which Prometheus stores them."""
    kinds = dict(re.findall(r"# TYPE (s3gateway_\w+) (\w+)", exposition()))
    histograms = {name for name, kind in kinds.items() if kind == "histogram"}
    parts = {f"{name}_{part}" for name in histograms for part in ("bucket", "count", "sum")}
    return set(kinds), set(kinds) - histograms | parts


def test_every_query_names_only_metrics_that_exist():
    _, series = exported_names()
    for query in Release(EVERY_OPTION).queries():
        assert set() < metrics_named(query) - {"unless"} <= {"up", *series}, query


def test_the_manual_lists_every_metric_and_alert():
    page = (ROOT / "docs/metrics.md").read_text()
    families, _ = exported_names()
    assert set(re.findall(r"^\| `(s3gateway_\w+)`", page, re.MULTILINE)) == families
    alerts = {rule["alert"] for rule in Release(EVERY_OPTION).rules["groups"][0]["rules"]}
    assert set(re.findall(r"S3Gateway\w+", page)) == alerts


def test_the_manual_lists_every_warning_and_error():
    page = (ROOT / "docs/metrics.md").read_text()
    source = "".join(path.read_text() for path in (ROOT / "gateway").rglob("*.py"))
    events = set(re.findall(r'logs\.(?:warning|error)\)?\(\s*"(\w+)"', source))
    assert {"backend_fault", "lease_lapsed"} <= events
    assert events <= set(re.findall(r"`(\w+)`", page[page.index("| Event |") :]))
