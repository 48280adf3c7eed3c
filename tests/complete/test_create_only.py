"""`If-None-Match: *` is honoured or refused, never ignored."""

import asyncio

import pytest

from tests.complete.helpers import OLD, is_complete, state
from tests.support.clients import failure, refusal
from tests.support.proxy import lose_reply
from tests.support.uploads import Upload

CONFLICT = (412, "PreconditionFailed")
ONLY_NEW = {"IfNoneMatch": "*"}


@pytest.fixture
def s3(stack):
    return stack.another_gateway({"create_only": True} if stack.dialect == "cos" else {}).s3


def writes(s3, bucket, key, **condition):
    s3.put_object(Bucket=bucket, Key="source", Body=b"copied")
    where = {"Bucket": bucket, "Key": key, **condition}
    return {
        "put": lambda: s3.put_object(**where, Body=b"put"),
        "copy": lambda: s3.copy_object(**where, CopySource=f"{bucket}/source"),
        "complete": lambda: Upload(s3, bucket, key).put(1, b"merged").complete(**condition),
    }


@pytest.mark.on("cos", "oss", "s3")
@pytest.mark.parametrize("way", ["put", "copy", "complete"])
def test_the_first_write_wins(stack, s3, bucket, upload, way):
    writes(s3, bucket, "fresh", **ONLY_NEW)[way]()
    assert s3.head_object(Bucket=bucket, Key="fresh")["ContentLength"]
    if (stack.dialect, way) == ("s3", "copy"):  # moto has no guard on copies; see that it is sent
        assert [each.headers["If-None-Match"] for each in stack.proxy.seen[-2:-1]] == ["*"]
        return
    assert refusal(writes(s3, bucket, "k", **ONLY_NEW)[way]) == CONFLICT
    assert state(upload) == OLD


@pytest.mark.on("cos", "oss", "s3")
def test_a_write_that_slips_in_before_the_merge_wins(stack, s3, bucket):
    async def overtake(exchange):
        await asyncio.to_thread(s3.put_object, Bucket=bucket, Key="k", Body=b"winner")
        return await exchange.forward()

    upload = Upload(s3, bucket, "k").put(1, b"loser")
    stack.proxy.on(is_complete, overtake, times=1)
    assert refusal(upload.complete, **ONLY_NEW) == CONFLICT
    assert upload.stored() == b"winner"


@pytest.mark.on("cos", "oss")
def test_an_existing_object_is_safe_even_if_the_guard_at_complete_is_ignored(stack, upload):
    stack.emulator.behaviours = {"guard-only-at-initiate"}
    assert refusal(upload.complete, **ONLY_NEW) == CONFLICT
    assert state(upload) == OLD


@pytest.mark.on("cos", "oss", "s3")
def test_a_repeat_of_a_success_is_a_success(stack, s3, bucket):
    upload = Upload(s3, bucket, "k").put(1, b"x")
    stack.proxy.on(is_complete, lose_reply, times=1)
    assert upload.complete(**ONLY_NEW)["ETag"] == upload.complete(**ONLY_NEW)["ETag"]


@pytest.mark.on("oss")
def test_a_put_whose_reply_was_lost_is_not_resent_into_a_conflict(stack, s3, bucket):
    stack.proxy.on(lambda each: each.is_data_put, lose_reply, times=1)
    assert refusal(s3.put_object, Bucket=bucket, Key="k", Body=b"x", **ONLY_NEW)[0] == 503


@pytest.mark.on("oss")
def test_an_empty_upload_is_not_refused_for_its_own_first_try(stack, s3, bucket):
    upload = Upload(s3, bucket, "k").put(1, b"")
    stack.proxy.on(lambda each: each.is_data_put, lose_reply, times=1)
    for _ in range(2):
        assert upload.complete(**ONLY_NEW)["ETag"] == s3.head_object(**upload.object)["ETag"]


def assert_refused(s3, bucket, reason, **condition):
    for write in writes(s3, bucket, "fresh", **condition).values():
        error = failure(write)["Error"]
        assert (error["Code"], reason in error["Message"]) == ("NotImplemented", True)
    assert refusal(s3.head_object, Bucket=bucket, Key="fresh")[0] == 404


@pytest.mark.on("cos", "oss")
@pytest.mark.parametrize("status", ["Enabled", "Suspended"])
def test_refused_on_a_versioned_bucket(s3, bucket, status):
    for each in ("Enabled", status):
        s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": each})
    assert_refused(s3, bucket, "versioning", **ONLY_NEW)


@pytest.mark.on("cos", "jss")
def test_refused_by_default_on_cos_and_always_on_jss(stack, bucket):
    reason = "create_only" if stack.dialect == "cos" else "no overwrite guard"
    assert_refused(stack.gateway.s3, bucket, reason, **ONLY_NEW)


@pytest.mark.on("cos", "oss", "jss")
def test_if_match_is_refused_on_the_clouds(s3, bucket):
    assert_refused(s3, bucket, "If-Match", IfMatch='"abc"')
    assert refusal(s3.delete_object, Bucket=bucket, Key="source", IfMatch='"abc"')[0] == 501


@pytest.mark.on("s3")
def test_if_match_is_forwarded_to_s3(s3, bucket):
    etag = s3.put_object(Bucket=bucket, Key="k", Body=b"one")["ETag"]
    s3.put_object(Bucket=bucket, Key="k", Body=b"two", IfMatch=etag)
    assert refusal(s3.put_object, Bucket=bucket, Key="k", Body=b"three", IfMatch=etag) == CONFLICT
    assert refusal(s3.delete_object, Bucket=bucket, Key="k", IfMatch=etag) == CONFLICT
