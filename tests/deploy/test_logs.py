"""The log of a real process."""

import json
import re

import pytest

from tests.deploy.tools import events
from tests.support.clients import ACCESS_KEY, SECRET_KEY, RawClient, boto_client
from tests.support.stack import VENDOR_SECRET_KEY
from tests.support.uploads import Upload


def parse_text(line):
    time, level, event, rest = line.split(" ", 3)
    pairs = re.findall(r'(\w+)=("(?:\\.|[^"\\])*"|\S+)', rest)
    fields = {name: json.loads(value) if value[0] == '"' else value for name, value in pairs}
    return {"time": time, "level": level.lower(), "event": event, **fields}


def record_vendor_ids(vendor, matches):
    ids = []

    async def note(exchange):
        response = await exchange.forward()
        ids.append(response.headers["x-oss-request-id"])
        return response

    vendor.proxy.on(matches, note)
    return ids


@pytest.mark.parametrize(("line_format", "parse"), [("json", json.loads), ("text", parse_text)])
def test_each_request_has_one_line_with_its_ids(launch, lab, vendor, line_format, parse):
    gateway, bucket = launch(log={"format": line_format}), lab.gateway(vendor).new_bucket()
    vendor_ids = record_vendor_ids(vendor, lambda exchange: True)
    answers = [
        gateway.raw.request("PUT", f"/{bucket}/a%0Ab%20%22c%22%20%E7%85%A7", b"12345"),
        gateway.raw.request("GET", f"/{bucket}/missing"),
        RawClient(gateway.url, ACCESS_KEY, "wrong").request("GET", "/"),
        gateway.raw.send("NOT-HTTP", "/", b"", {}),
    ]

    listening, *lines = map(parse, gateway.log_file.read_text().splitlines())
    assert listening["event"] == "listening"
    ids = [answer.headers["x-amz-request-id"] for answer in answers]
    assert [(line["event"], line["request_id"]) for line in lines] == [("request", i) for i in ids]
    assert [int(line["status"]) for line in lines] == [200, 404, 403, 400]
    put, get, refused, _ = lines
    assert [put["vendor_request_id"], get["vendor_request_id"]] == vendor_ids[:2]
    assert put["client"] == get["client"] == refused["client"] == ACCESS_KEY
    assert (put["operation"], put["backend"], put["code"]) == ("PutObject", "main", "OK")
    assert (put["bucket"], put["key"], int(put["bytes_in"])) == (bucket, 'a\nb "c" 照', 5)
    assert (get["code"], get["vendor_code"]) == ("NoSuchKey", "NoSuchKey")
    assert refused["code"] == "SignatureDoesNotMatch"
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z", put["time"])


def test_a_complete_is_logged_with_the_vendors_id_for_the_complete(launch, vendor):
    gateway = launch()
    vendor_ids = record_vendor_ids(vendor, lambda exchange: exchange.is_complete)
    Upload(gateway.s3, gateway.new_bucket(), "k").fill(10).complete()
    [line] = events(gateway, "request", operation="CompleteMultipartUpload")
    assert [line["vendor_request_id"]] == vendor_ids


def test_level_warning_keeps_faults_and_drops_requests(launch, vendor):
    gateway = launch(log={"level": "warning"})
    gateway.s3.list_buckets()
    vendor.emulator.secret_key = "another"
    answer = gateway.raw.request("GET", "/")
    [line] = gateway.log_lines()
    assert (line["event"], line["fault"]) == ("backend_fault", "signature")
    assert line["request_id"] == answer.headers["x-amz-request-id"]


def test_no_secret_or_signature_is_logged(launch, vendor):
    gateway = launch()
    where = {"Bucket": gateway.new_bucket(), "Key": "k"}
    presigning = boto_client(gateway.url, signature_version="s3v4")
    target = presigning.generate_presigned_url("get_object", where).removeprefix(gateway.url)
    assert gateway.raw.send("GET", target, b"", {}).code == "NoSuchKey"
    RawClient(gateway.url, SECRET_KEY, ACCESS_KEY).request("GET", "/")
    vendor.emulator.secret_key = "another"
    gateway.raw.request("GET", "/")
    assert len(events(gateway, "request")) == 4
    for secret in (SECRET_KEY, VENDOR_SECRET_KEY, target.rpartition("Signature=")[2]):
        assert secret not in gateway.log_file.read_text()
