"""A flood of values that were never seen before leaves the process no larger."""

import os
import secrets
import signal
import sys
import time
import tracemalloc

import pytest

from gateway.config.schema import BackendSettings
from gateway.s3 import xml
from gateway.s3.dates import compact_date
from gateway.store.backend.backend import Backend
from gateway.store.records.formats import StoredAttributes, UploadRecord
from tests.browser import forms
from tests.deploy.tools import events
from tests.front.wire import content_md5, exchange, head
from tests.support.clients import ACCESS_KEY
from tests.support.process import wait_until
from tests.support.proxy import answer
from tests.support.stack import backend_settings

KEPT_BYTES = 600_000  # asyncio holds some cancelled timers, each with its request's trace
WEIGHED = [sys.executable, "-m", "tests.deploy.weighed"]
DELETE = "<Delete><Object><Key>k</Key></Object>{}</Delete>"


def new(length=16):
    return "n" + secrets.token_hex(length // 2)


def weight(gateway):
    before = len(events(gateway, "weight"))
    gateway.process.send_signal(signal.SIGUSR1)
    return wait_until(lambda: events(gateway, "weight")[before:])[0]["bytes"]


@pytest.fixture
def gateway(launch):
    environment = os.environ | {"PYTHONMALLOC": "malloc"}
    return launch({"env": environment}, WEIGHED, log={"level": "warning"})


def growth(gateway, send, times):
    for _ in range(3):  # what is set up once does not count
        send()
    before = weight(gateway)
    for _ in range(times):
        send()
    for _ in range(20):  # the parsing thread may not have let go of the last body yet
        if (grown := weight(gateway) - before) < KEPT_BYTES:
            break
    return grown


def delete(gateway, bucket, body):
    body = body.encode()
    return gateway.raw.request("POST", f"/{bucket}?delete", body, content_md5(body))


def names(count, length):
    stem = new(length)
    return "".join(f"<n{number}{stem}/>" for number in range(count))


def test_large_bodies_of_new_names_leave_nothing_and_xml_is_still_read(gateway):
    bucket = gateway.new_bucket()

    def send():
        assert delete(gateway, bucket, DELETE.format(names(8000, 1000))).status == 200

    assert growth(gateway, send, 35) < KEPT_BYTES
    assert gateway.s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0


SMALL_BODIES = {
    "elements": lambda: f"<a>{names(30, 1000)}</a>",
    "attributes and namespaces": lambda: f"<a {new(10_000)}='' xmlns:{new(10_000)}='{new(200)}'/>",
    "instructions": lambda: f"<a><?{new(30_000)}?></a>",
    "faults": lambda: f"<{new(15_000)}></{new(15_000)}>",
    "forbidden characters": lambda: f"<a>\x01{names(30, 1000)}</a>",
}


def test_small_bodies_leave_nothing(gateway):
    bucket = gateway.new_bucket()
    for kind, body in SMALL_BODIES.items():

        def send(body=body):
            assert delete(gateway, bucket, body()).code == "MalformedXML"

        assert growth(gateway, send, 100) < KEPT_BYTES, kind


def test_whitespace_that_a_vendor_echoes_leaves_nothing(gateway, vendor):
    """A client may choose it as keys or tags, and the XML parser treats it as it does names."""
    bucket, spaces = gateway.new_bucket(), str.maketrans("01", " \t")

    async def tags(call):
        runs = (f"{secrets.randbits(56):056b}".translate(spaces) for _ in range(500))
        rows = "".join(f"<Tag><Key>k</Key><Value>{run}</Value></Tag>" for run in runs)
        return await answer(body=f"<Tagging><TagSet>{rows}</TagSet></Tagging>".encode())(call)

    def send():
        assert gateway.raw.request("GET", f"/{bucket}/k?tagging").status == 200

    vendor.proxy.on(lambda call: "tagging" in call.target, tags)
    assert growth(gateway, send, 50) < KEPT_BYTES


def claim(access_key, signed_headers):
    now = compact_date(int(time.time()))
    credential = f"{access_key}/{now[:8]}/{new()}/s3/aws4_request"
    return {
        "Authorization": f"AWS4-HMAC-SHA256 Credential={credential}, "
        f"SignedHeaders={signed_headers}, Signature=0",
        "x-amz-date": now,
        "x-amz-content-sha256": "UNSIGNED-PAYLOAD",
    }


UNSIGNED = {
    "paths": lambda: (f"/{new()}/{new(15_000)}", {}),
    "queries": lambda: (f"/?{new(7000)}={new(7000)}", {}),
    "absolute targets": lambda: (f"http://{new(7000)}.test/{new(7000)}", {}),
    "hosts": lambda: ("/", {"Host": new(15_000)}),
    "headers": lambda: ("/", {new(100): new(100) for _ in range(70)}),
    "types": lambda: ("/", {"Content-Type": f"{new(7000)}/a; charset={new(7000)}"}),
    "access keys": lambda: ("/", claim(new(15_000), "host")),
    "signed headers": lambda: ("/", claim(ACCESS_KEY, ";".join(new(50) for _ in range(250)))),
    "dates": lambda: ("/", claim(ACCESS_KEY, "host") | {"x-amz-date": new(15_000)}),
}


def test_unsigned_requests_leave_nothing(gateway):
    for kind, make in UNSIGNED.items():

        def send(make=make):
            target, headers = make()
            request = head("GET", target, {"Host": "gateway.test"} | headers)
            assert exchange(gateway.raw, request).status in (400, 403)

        assert growth(gateway, send, 150) < KEPT_BYTES, kind


def test_forms_leave_nothing(gateway):
    def send():
        fields = {new(2000): new(2000), "key": new(1000), "tagging": f"<{new(5000)}/>"}
        sent = forms.post(gateway.raw, "bucket", forms.allowing("bucket", fields))
        assert sent.code == "MalformedXML"

    assert growth(gateway, send, 150) < KEPT_BYTES


def test_the_keys_and_headers_of_objects_leave_nothing(gateway):
    bucket = gateway.new_bucket()

    def send():
        target = f"/{bucket}/{new(900)}"
        headers = {"Content-Type": new(2000), f"x-amz-meta-{new(900)}": new(900)}
        assert gateway.raw.request("PUT", target, b"x", headers).status == 200
        conditions = {"If-Modified-Since": new(5000), "If-None-Match": new(100)}
        assert gateway.raw.request("GET", target, headers=conditions).status == 200

    assert growth(gateway, send, 150) < KEPT_BYTES


@pytest.fixture
async def backend():
    made = Backend("main", BackendSettings(**backend_settings("cos", "127.0.0.1:1")), 60)
    yield made
    await made.upstream.close()


@pytest.fixture
def allocated():
    tracemalloc.start()
    yield lambda: tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()


def test_names_of_encodings_are_not_remembered(allocated):
    for number in range(3000):
        for name in (f"windows-{number}0000", f"iso-8859-{number}00"):
            xml.parse(f'<?xml version="1.0" encoding="{name}"?><a/>'.encode())
    assert allocated() < 100_000


async def test_what_a_backend_knows_about_buckets_is_bounded(backend, allocated):
    for _ in range(20_000):
        name = new(62)
        backend.hierarchical[name], backend.quiet_until[name] = True, 0.0
        backend.opaque_etags.add((name, "PutObject", "", True))
        backend.buckets_with_records.add(name)
    assert allocated() < 1_000_000
    assert backend.hierarchical[name] and name in backend.buckets_with_records


@pytest.mark.parametrize(("count", "length"), [(0, 0), (200, 4), (4, 1000)])
async def test_remembered_uploads_are_bounded_in_bytes(backend, allocated, count, length):
    backend.record_cache.resize(3 * 2**20)
    for _ in range(1100):
        attributes = StoredAttributes(metadata={new(length): new(length) for _ in range(count)})
        record = UploadRecord(key=new(1000), upload_id=new(), attributes=attributes)
        backend.record_cache.put(record.upload_id, record)
    assert allocated() < 4_000_000
    assert await backend.record_cache.get(record.upload_id, None) is record
