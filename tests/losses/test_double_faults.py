"""Two mishaps at once, and races between writes of the same bytes."""

import pytest

from tests.losses.helpers import (
    STREAMED,
    Hold,
    flip_request,
    garble_digest,
    is_data_put,
    is_part,
    overtaken,
    start,
    state,
    tag,
)
from tests.losses.test_bucket_names import DENIED, granted
from tests.losses.test_departed_clients import half_closed_answer, write_request
from tests.support.clients import refusal
from tests.support.proxy import answer, lose_reply, vendor_error
from tests.support.stack import APPID, CLOUDS
from tests.support.uploads import Upload, random_bytes


async def flip_and_lose_reply(exchange):
    await flip_request(exchange)
    return exchange.cut()


@pytest.mark.on(*CLOUDS)
def test_a_damaged_part_whose_reply_is_lost_is_not_merged(stack, s3, bucket):
    upload = Upload(s3, bucket, "k")
    stack.proxy.on(is_part, flip_and_lose_reply, times=1)
    assert refusal(upload.put, 1, random_bytes(STREAMED))[0] >= 500
    assert s3.list_parts(**upload.where).get("Parts", []) == []


@pytest.mark.on(*CLOUDS)
def test_an_intact_part_whose_reply_is_lost_can_be_sent_again(stack, raw, s3, bucket):
    upload, data = Upload(s3, bucket, "k"), random_bytes(STREAMED)
    stack.proxy.on(is_part, lose_reply, times=1)
    assert refusal(upload.put, 1, data)[0] >= 500
    etag = raw.request("PUT", upload.target + "&partNumber=1", data).headers["ETag"]
    upload.complete([{"PartNumber": 1, "ETag": etag}])
    assert upload.stored() == data


@pytest.mark.on(*CLOUDS)
def test_a_copy_that_is_damaged_and_loses_its_reply_stores_nothing(stack, s3, bucket):
    Upload(s3, bucket, "source").put(1, random_bytes(STREAMED)).complete()
    stack.proxy.on(is_data_put, flip_and_lose_reply, times=1)
    copy = {"CopySource": f"{bucket}/source", "ChecksumAlgorithm": "CRC32"}
    assert refusal(s3.copy_object, Bucket=bucket, Key="k", **copy)[0] >= 500
    assert state(s3, bucket) is None


@pytest.mark.on(*CLOUDS)
def test_a_damaged_record_is_not_blamed_on_the_client(stack, s3, bucket):
    stack.proxy.on(lambda each: each.is_record and each.method == "PUT", flip_request)
    assert refusal(Upload, s3, bucket, "k") == (500, "InternalError")


@pytest.mark.on("cos", "jss")
def test_a_source_that_shrinks_during_a_copy_is_no_fault_of_the_client(stack, s3, bucket):
    Upload(s3, bucket, "source").put(1, random_bytes(STREAMED)).complete()
    hold = Hold(stack, lambda each: "Range" in each.headers)
    copy = {"CopySource": f"{bucket}/source", "ChecksumAlgorithm": "CRC32"}
    with overtaken(hold, refusal, s3.copy_object, Bucket=bucket, Key="k", **copy) as slow:
        s3.put_object(Bucket=bucket, Key="source", Body=b"")
    assert slow.result() == (503, "ServiceUnavailable")


@pytest.mark.on("cos", "oss")
def test_a_part_whose_reply_was_garbled_is_known_by_its_etag(stack, s3, bucket):
    upload = Upload(s3, bucket, "k")
    stack.proxy.on(is_part, garble_digest, times=1)
    upload.put(1, b"data")
    upload.complete()
    assert upload.stored() == b"data"


@pytest.mark.on("jss")
def test_tagging_does_not_undo_the_metadata_of_a_put_of_the_same_bytes(stack, s3, bucket):
    put = {"Bucket": bucket, "Key": "k", "Body": b"A"}
    s3.put_object(**put, Metadata={"age": "old"})
    with overtaken(Hold(stack, is_data_put), s3.put_object, **put, Metadata={"age": "new"}) as slow:
        tag(s3, bucket, "v")
    slow.result()
    assert state(s3, bucket) == (b"A", {"age": "new"})


@pytest.mark.on("jss")
def test_a_slow_put_keeps_its_metadata_past_an_identical_put_and_a_delete(stack, s3, bucket):
    put = {"Bucket": bucket, "Key": "k", "Body": b"A"}
    with overtaken(Hold(stack, is_data_put), s3.put_object, **put, Metadata={"by": "slow"}) as slow:
        s3.put_object(**put, Metadata={"by": "quick"})
        s3.delete_object(Bucket=bucket, Key="k")
    slow.result()
    assert state(s3, bucket) == (b"A", {"by": "slow"})


@pytest.mark.on("jss")
def test_a_refused_put_does_not_change_the_metadata_of_an_identical_predecessor(stack, s3, bucket):
    put = {"Bucket": bucket, "Key": "k", "Body": b"A"}
    hold = Hold(stack, lambda each: each.method == "HEAD", holds_reply=True)
    with overtaken(hold, refusal, s3.put_object, **put, Metadata={"by": "refused"}) as slow:
        s3.put_object(**put, Metadata={"by": "acknowledged"})
        stack.proxy.on(is_data_put, vendor_error("jss", 403, "AccessDenied"))
    assert slow.result()[0] == 403
    assert state(s3, bucket) == (b"A", {"by": "acknowledged"})


@pytest.mark.on("oss")
def test_a_repeat_of_an_empty_complete_does_not_write_again(stack, s3, bucket):
    upload = Upload(s3, bucket, "k").put(1, b"")
    stack.proxy.on(
        lambda each: each.method == "PUT" and each.target.endswith("/result"), answer(503)
    )
    assert refusal(upload.complete)[0] == 503
    stack.proxy.reset()
    upload.complete()
    s3.put_object(Bucket=bucket, Key="k", Body=b"newer")
    upload.complete()
    assert state(s3, bucket) == (b"newer", {})


@pytest.mark.on("oss")
def test_a_slow_duplicate_of_an_empty_complete_does_not_write_again(stack, s3, bucket):
    upload, other = Upload(s3, bucket, "k").put(1, b""), stack.another_gateway().s3
    hold = Hold(stack, lambda each: each.method == "DELETE" and "uploadId=" in each.target)
    with overtaken(hold, upload.complete, s3=other) as slow:
        upload.complete()
        s3.put_object(Bucket=bucket, Key="k", Body=b"newer")
    slow.result()
    assert state(s3, bucket) == (b"newer", {})


@pytest.mark.on("oss")
@pytest.mark.parametrize("kind", ["complete", "copy"])
def test_a_half_closed_client_is_served_after_the_early_200(stack, s3, bucket, kind):
    raw = stack.another_gateway(complete={"hold_seconds": 0}).raw
    request = write_request(kind.replace("copy", "relayed copy"), s3, bucket)
    reply = half_closed_answer(start(raw, *request))
    assert b"<Error>" not in reply and state(s3, bucket)[0] != b"first"


@pytest.mark.on("cos")
def test_a_read_grant_with_the_suffix_holds_for_a_routed_name(stack, bucket):
    routes = {bucket: {"backend": "cos"}}
    s3 = granted(stack, {"*": "write", f"{bucket}-{APPID}": "read"}, buckets=routes)
    assert refusal(s3.put_object, Bucket=bucket, Key="k") == DENIED


@pytest.mark.on("cos", "oss")
def test_a_copy_whose_reply_was_lost_is_not_refused_for_its_own_object(stack, s3, bucket):
    s3.put_object(Bucket=bucket, Key="source", Body=b"data")
    stack.emulator.behaviours.add("forbid-overwrites")
    stack.proxy.on(is_data_put, lose_reply, times=1)
    assert refusal(s3.copy_object, Bucket=bucket, Key="k", CopySource=f"{bucket}/source")[0] == 503
    assert state(s3, bucket) == (b"data", {})
