"""JSS behaves like S3 through its object records."""

import asyncio

import pytest

from gateway.s3.model import Attributes
from tests.support.clients import refusal
from tests.support.proxy import vendor_error
from tests.support.uploads import Upload

pytestmark = pytest.mark.on("jss")


def metadata(s3, bucket, key="k"):
    return s3.head_object(Bucket=bucket, Key=key)["Metadata"]


@pytest.mark.parametrize(
    "new_bytes", [b"old", b"new", b"n" * 100_000], ids=["same", "other", "large"]
)
@pytest.mark.parametrize("way", ["put", "multipart"])
@pytest.mark.parametrize("failing", ["object", "record"])
def test_a_failed_write_leaves_the_old_object_with_its_metadata(
    stack, s3, bucket, new_bytes, way, failing
):
    def write(body, age):
        if way == "put":
            return s3.put_object(Bucket=bucket, Key="k", Body=body, Metadata={"age": age})
        return Upload(s3, bucket, "k", Metadata={"age": age}).put(1, body).complete()

    def is_failing(each):
        if failing == "record":
            return each.method == "PUT" and "/objects/" in each.target
        return each.is_data_put if way == "put" else each.is_complete

    etag = write(b"old", "old")["ETag"]
    stack.proxy.on(is_failing, vendor_error("jss", 403, "AccessDenied"))
    # The record of identical bytes comes after them, and a 403 would say that nothing was written.
    has_landed = failing == "record" and new_bytes == b"old"
    assert refusal(write, new_bytes, "new")[0] == (503 if has_landed else 403)
    got = s3.get_object(Bucket=bucket, Key="k")
    assert (got["Body"].read(), got["Metadata"]) == (b"old", {"age": "old"})
    assert got["ETag"] == s3.list_objects(Bucket=bucket)["Contents"][0]["ETag"] == etag


def test_metadata_does_not_come_back_with_earlier_bytes(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"one", Metadata={"a": "b"})
    s3.put_object(Bucket=bucket, Key="k", Body=b"two")
    assert metadata(s3, bucket) == {}
    s3.put_object(Bucket=bucket, Key="k", Body=b"one")
    assert metadata(s3, bucket) == {}


def test_a_record_outlived_by_its_object_is_ignored(stack, s3, bucket):
    def overwrite(direct):
        call = direct.dialect.put_object(direct.name, "k", Attributes())
        call.body = b"written with the vendor's tools"
        return direct.run(call)

    Upload(s3, bucket, "k", Metadata={"a": "b"}).put(1, b"x").complete()
    written = stack.lab.behind_the_gateway(stack.vendor, bucket, overwrite)
    assert metadata(s3, bucket) == {}
    assert s3.list_objects(Bucket=bucket)["Contents"][0]["ETag"] == f'"{written.etag}"'


def test_a_delete_takes_the_record_along(stack, s3, bucket):
    for key in "ab":
        s3.put_object(Bucket=bucket, Key=key, Metadata={"a": "b"})
    s3.delete_object(Bucket=bucket, Key="a")
    s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "b"}]})
    assert stack.vendor_keys(bucket) == []


def test_a_listing_makes_no_request_per_object(stack, s3, bucket):
    keys = ["a", "a!", "a.b", "a/b", "b" * 1022, "b" * 1021 + "c", *(f"k{n}" for n in range(20))]
    etags = {
        key: Upload(s3, bucket, key, Metadata={"m": key[-1]})
        .put(1, key.encode())
        .complete()["ETag"]
        for key in keys
    }
    etags["plain"] = s3.put_object(Bucket=bucket, Key="plain", Metadata={"a": "b"})["ETag"]
    assert metadata(s3, bucket, keys[5]) == {"m": "c"}
    for behaviours in ({"short-pages"}, set()):
        stack.proxy.reset()
        stack.emulator.behaviours = behaviours
        listed = s3.list_objects_v2(Bucket=bucket)["Contents"]
        assert {each["Key"]: each["ETag"] for each in listed} == etags
    assert len(stack.proxy.seen) == 2


def test_one_etag_even_if_the_vendors_formula_is_another(stack, s3, bucket):
    stack.emulator.behaviours = {"opaque-multipart-etag"}
    etag = Upload(s3, bucket, "k", Metadata={"a": "b"}).put(1, b"x").complete()["ETag"]
    assert etag.endswith('-1"') and metadata(s3, bucket) == {"a": "b"}
    assert s3.list_objects(Bucket=bucket)["Contents"][0]["ETag"] == etag


def test_without_records_what_would_be_dropped_is_refused(stack, bucket):
    s3 = stack.another_gateway({"records": {"enabled": False}}).s3
    for dropped in ({"Metadata": {"a": "b"}}, {"ContentEncoding": "gzip"}, {"Tagging": "a=b"}):
        assert refusal(s3.put_object, Bucket=bucket, Key="k", **dropped) == (501, "NotImplemented")
        assert refusal(Upload, s3, bucket, "k", **dropped) == (501, "NotImplemented")
    s3.put_object(Bucket=bucket, Key="k", ContentType="text/x", CacheControl="no-cache")
    head = s3.head_object(Bucket=bucket, Key="k")
    assert (head["ContentType"], head["CacheControl"]) == ("text/x", "no-cache")


def test_the_last_bytes_cost_one_request_more_than_another_range(stack, s3, bucket):
    def read(asked):
        stack.proxy.reset()
        got = s3.get_object(Bucket=bucket, Key="k", Range=f"bytes={asked}")
        return got["Body"].read(), got["Metadata"], len(stack.proxy.seen)

    s3.put_object(Bucket=bucket, Key="k", Body=b"0123456789", Metadata={"a": "b"})
    metadata(s3, bucket)
    assert read("0-1") == (b"01", {"a": "b"}, 2)
    assert read("-2") == (b"89", {"a": "b"}, 3)
    assert read("-11") == (b"0123456789", {"a": "b"}, 3)


@pytest.mark.parametrize("new", [b"", b"ab", b"abcdefghijklmnop"])
def test_the_last_bytes_are_those_of_an_object_that_comes_after_its_size_was_read(
    stack, s3, bucket, new
):
    async def overwrite_afterwards(exchange):
        reply = await exchange.forward()
        await asyncio.to_thread(s3.put_object, Bucket=bucket, Key="k", Body=new)
        return reply

    s3.put_object(Bucket=bucket, Key="k", Body=b"0123456789")
    stack.proxy.on(lambda each: each.method == "HEAD", overwrite_afterwards, times=1)
    assert s3.get_object(Bucket=bucket, Key="k", Range="bytes=-3")["Body"].read() == new[-3:]


def test_overwrites_leave_one_record_for_each_key(stack, s3, bucket):
    for number in range(20):
        s3.put_object(Bucket=bucket, Key="ab"[number % 2], Body=b"%d" % number)
    assert len(stack.vendor_keys(bucket)) == 4


def test_cached_records_count_in_the_memory_limit_and_keep_within_their_share(stack, bucket):
    s3 = stack.another_gateway(limits={"memory_mb": 64}).s3
    memory = stack.lab.running[-1].front.admission.memory
    bulky = {f"n{number}": "," * 25 for number in range(50)}
    for number in range(12):
        s3.put_object(Bucket=bucket, Key=f"k{number}", Metadata=bulky)
        assert metadata(s3, bucket, f"k{number}") == bulky
    assert 500_000 < 64_000_000 - memory.limit <= 0.03 * 64_000_000 / 2
