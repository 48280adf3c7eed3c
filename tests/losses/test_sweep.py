"""The sweep takes only what nothing needs, whatever happens while it runs."""

import json
import re
from contextlib import contextmanager
from urllib.parse import quote

import pytest

from tests.losses.helpers import Hold, query_of, set_versioning, state, tag, tags
from tests.records.test_format_1 import ATTRIBUTES, ETAG, plant_object
from tests.support.process import wait_until
from tests.support.proxy import answer
from tests.support.stack import CLOUDS, Stack
from tests.support.uploads import Upload

KEEP_SECONDS = 200


@contextmanager
def long_ago(stack):
    stack.emulator.clock_offset = -2 * KEEP_SECONDS
    yield
    stack.emulator.clock_offset = 0


def start_sweeping(stack, keep_seconds=KEEP_SECONDS):
    records = {"keep_seconds": keep_seconds, "sweep_seconds": 0.05}
    stack.another_gateway({"records": records}, complete={"timeout_seconds": keep_seconds})


def await_whole_sweep(stack):
    def begun():
        return sum(
            query_of(each).get("prefix") == ".s3-gateway/uploads/" for each in stack.proxy.seen[:]
        )

    before = begun()
    wait_until(lambda: begun() >= before + 2)


def lists_uploads(exchange):
    return exchange.method == "GET" and "uploads" in query_of(exchange)


def start(lab, name):
    stack = Stack.start(lab, name)
    return stack, stack.gateway.s3, stack.gateway.new_bucket()


@pytest.mark.parametrize(
    ("name", "versioning"),
    [*((name, "") for name in CLOUDS), ("oss", "Enabled"), ("cos", "Suspended")],
)
def test_an_old_upload_that_completes_during_a_sweep_can_be_repeated(lab, name, versioning):
    stack, s3, bucket = start(lab, name)
    set_versioning(s3, bucket, versioning)
    with long_ago(stack):
        upload = Upload(s3, bucket, "k", Metadata={"a": "b"}).put(1, b"data")
    hold = Hold(stack, lists_uploads)
    start_sweeping(stack)
    hold.wait()
    etag = upload.complete()["ETag"]
    hold.release()
    await_whole_sweep(stack)
    assert (upload.complete()["ETag"], state(s3, bucket)) == (etag, (b"data", {"a": "b"}))


@pytest.mark.parametrize("again", ["put", "put without metadata", "multipart"])
def test_the_removal_of_an_old_record_spares_a_new_one_for_the_same_bytes(lab, again):
    stack, s3, bucket = start(lab, "jss")

    def write(**attributes):
        if again == "multipart":
            Upload(s3, bucket, "k", **attributes).put(1, b"A").complete()
        else:
            s3.put_object(Bucket=bucket, Key="k", Body=b"A", **attributes)

    with long_ago(stack):
        write(Metadata={"age": "old"})
        s3.put_object(Bucket=bucket, Key="k", Body=b"B")
    hold = Hold(stack, lambda each: each.method == "DELETE" and "/objects/" in each.target)
    start_sweeping(stack)
    hold.wait()
    metadata = {} if "without" in again else {"age": "new"}
    write(Metadata=metadata)
    hold.release()
    await_whole_sweep(stack)
    assert state(s3, bucket) == (b"A", metadata)


async def escape_without_saying_so(exchange):
    """Escapes keys if asked to, and never sends EncodingType."""
    reply = await exchange.forward()
    body, says_so = reply.body.decode(), re.compile(r"<(Encoding-?Type)>\w*</\1>")
    if "encoding-type" in query_of(exchange) and not says_so.search(body):
        body = re.sub(r"(?<=<Key>)[^<]*", lambda key: quote(key[0]), body)
    reply.body = says_so.sub("", body).encode()
    return reply


@pytest.mark.on("cos", "oss", "s3")
def test_uploads_are_listed_by_their_true_keys(stack, s3, bucket):
    keys = ["a b.txt", "a%20b.txt", "a+b.txt", "é"]
    for key in keys:
        Upload(s3, bucket, key)
    stack.proxy.on(lists_uploads, escape_without_saying_so)
    assert (
        sorted(each["Key"] for each in s3.list_multipart_uploads(Bucket=bucket)["Uploads"]) == keys
    )


async def list_no_upload(exchange):
    reply = await exchange.forward()
    reply.body = re.sub(rb"<Upload>.*</Upload>", b"", reply.body, flags=re.DOTALL)
    return reply


@pytest.mark.parametrize("name", ["oss", "s3"])
@pytest.mark.parametrize("listing", [escape_without_saying_so, list_no_upload])
def test_an_open_upload_keeps_its_records_whatever_the_listing_says(lab, name, listing):
    stack, s3, bucket = start(lab, name)
    upload = Upload(s3, bucket, "a b.txt", ChecksumAlgorithm="CRC32").put(1, b"data")
    records = stack.vendor_keys(bucket)
    stack.proxy.on(lists_uploads, listing)
    start_sweeping(stack, keep_seconds=0.01)
    wait_until(lambda: any(map(lists_uploads, stack.proxy.seen[:])))
    await_whole_sweep(stack)
    assert records and set(records) <= set(stack.vendor_keys(bucket))
    assert s3.list_parts(**upload.where)["Parts"][0]["ChecksumCRC32"]


def test_an_object_keeps_its_record_while_the_vendor_cannot_say_that_it_is_gone(lab):
    stack, s3, bucket = start(lab, "jss")
    with long_ago(stack):
        s3.put_object(Bucket=bucket, Key="k", Body=b"data", Metadata={"a": "b"})

    async def list_nothing(exchange):
        exchange.target += "&prefix=nothing"
        return await exchange.forward()

    stack.proxy.on(lambda each: each.is_listing and "prefix" not in query_of(each), list_nothing)
    stack.proxy.on(lambda each: each.method == "HEAD", answer(503), times=3)
    start_sweeping(stack)
    wait_until(lambda: stack.proxy.rules[-1][2] == 0)
    await_whole_sweep(stack)
    assert state(s3, bucket) == (b"data", {"a": "b"})


@pytest.mark.parametrize("change", ["none", "tags", "same bytes"])
def test_a_record_of_format_1_counts_until_a_newer_one_does(lab, change):
    stack, s3, bucket = start(lab, "jss")
    record = {"format": 1, "key": "k", "etag": ETAG, "written": 1.0, "attributes": ATTRIBUTES}
    with long_ago(stack):
        plant_object(stack, bucket, {}, {f"objects/k.{ETAG}": json.dumps(record).encode()})
        if change == "tags":
            tag(s3, bucket, "2")
        if change == "same bytes":
            s3.put_object(Bucket=bucket, Key="k", Body=b"data")
    start_sweeping(stack)
    await_whole_sweep(stack)
    expected = {
        "none": ({"a_b": "c"}, {"t": "1"}),
        "tags": ({"a_b": "c"}, {"t": "2"}),
        "same bytes": ({}, {}),
    }
    assert (state(s3, bucket)[1], tags(s3, bucket)) == expected[change]
    assert len(stack.vendor_keys(bucket)) == 2
