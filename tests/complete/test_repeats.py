"""The same Complete gets the same result, and success always has proof."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from gateway.s3.model import UNCONDITIONAL, Attributes, Part
from gateway.s3.model import Upload as UploadName
from tests.complete.helpers import (
    NEW,
    OLD,
    QUICK,
    completes_sent,
    is_complete,
    state,
    writes_result,
)
from tests.support.clients import refusal
from tests.support.process import GatewayProcess, wait_until
from tests.support.proxy import drop_request, lose_reply, vendor_error
from tests.support.stack import CLOUDS, gateway_settings
from tests.support.uploads import Upload, random_bytes

GONE = (404, "NoSuchUpload")
IMPATIENT = {"timeout_seconds": 2}


def result_of(reply):
    return {name: reply.get(name) for name in ("ETag", "VersionId", "ChecksumCRC32", "Key")}


def name_of(direct, upload):
    return UploadName(direct.name, upload.object["Key"], upload.id)


def abort_at_vendor(stack, upload):
    stack.lab.behind_the_gateway(
        stack.vendor,
        upload.object["Bucket"],
        lambda direct: direct.run(direct.dialect.abort_upload(name_of(direct, upload))),
    )


def fail_to_reach_the_vendor(stack, upload, parts=None):
    stack.proxy.on(is_complete, drop_request)
    assert refusal(upload.complete, parts)[0] == 503
    stack.proxy.reset()


def test_in_sequence_on_any_replica_even_after_an_overwrite(stack, s3, bucket):
    if stack.dialect != "jss":
        s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    upload = Upload(s3, bucket, "k", ChecksumAlgorithm="CRC32").put(1, b"x")
    first = result_of(upload.complete())
    assert result_of(upload.complete()) == first
    s3.put_object(Bucket=bucket, Key="k", Body=b"later")
    assert result_of(upload.complete(s3=stack.another_gateway().s3)) == first
    assert (upload.stored(), completes_sent(stack)) == (b"later", 1)


@pytest.mark.on(*CLOUDS)
@pytest.mark.parametrize("replicas", [1, 2])
def test_overlapping(stack, s3, upload, replicas):
    stack.emulator.merge_seconds = 2
    clients = [s3, stack.another_gateway().s3 if replicas == 2 else s3] * 2
    with ThreadPoolExecutor(4) as pool:
        replies = list(pool.map(lambda client: result_of(upload.complete(s3=client)), clients))
    assert replies == [replies[0]] * 4
    assert (state(upload), s3.head_object(**upload.object)["ETag"]) == (NEW, replies[0]["ETag"])
    assert replicas == 2 or completes_sent(stack) == 1


@pytest.mark.on(*CLOUDS)
def test_after_the_client_hung_up(stack, upload):
    gateway = stack.another_gateway(complete=QUICK)
    stack.emulator.merge_seconds = 1
    headers = gateway.raw.sign("POST", upload.target, upload.xml)
    connection = gateway.raw.start("POST", upload.target, upload.xml, headers)
    wait_until(lambda: completes_sent(stack))
    connection.close()
    wait_until(lambda: any(map(writes_result, stack.proxy.seen)))
    upload.complete()
    assert (state(upload), completes_sent(stack)) == (NEW, 1)


@pytest.mark.on(*CLOUDS)
def test_after_kill_9_while_the_vendor_still_merges(stack, s3, upload, tmp_path):
    stack.emulator.merge_seconds = 3
    with GatewayProcess(tmp_path, gateway_settings({"b": stack.vendor.backend()})) as doomed:
        headers = doomed.raw.sign("POST", upload.target, upload.xml)
        connection = doomed.raw.start("POST", upload.target, upload.xml, headers)
        wait_until(lambda: completes_sent(stack))
    connection.close()
    etag = upload.complete()["ETag"]
    assert (state(upload), s3.head_object(**upload.object)["ETag"]) == (NEW, etag)


async def cut_reply(exchange):
    return await exchange.cut_after(await exchange.forward(), 20)


def error_after_merging(dialect):
    async def action(exchange):
        await exchange.forward()
        return await vendor_error(dialect, 200, "InternalError")(exchange)

    return action


@pytest.mark.parametrize("fault", ["lost", "cut", "error-inside", "never-arrived"])
def test_the_gateway_settles_a_spoilt_call_itself(stack, s3, upload, fault):
    action = {
        "lost": lose_reply,
        "cut": cut_reply,
        "error-inside": error_after_merging(stack.dialect),
        "never-arrived": drop_request,
    }[fault]
    stack.proxy.on(is_complete, action, times=1)
    etag = upload.complete()["ETag"]
    assert (state(upload), s3.head_object(**upload.object)["ETag"]) == (NEW, etag)


@pytest.mark.on("cos", "oss")
def test_proof_by_marker_needs_no_etag_formula_and_no_prompt_listing(stack, upload):
    stack.emulator.behaviours = {"opaque-multipart-etag", "stale-listing"}
    stack.proxy.on(is_complete, lose_reply)
    upload.complete()
    assert state(upload) == NEW


def test_a_repeat_needs_no_result_record(stack, upload):
    stack.proxy.on(writes_result, drop_request)
    assert upload.complete()["ETag"] == upload.complete()["ETag"]


def upload_with_identical_predecessor(s3, bucket):
    Upload(s3, bucket, "k", Metadata={"age": "old"}).put(1, b"same").complete()
    return Upload(s3, bucket, "k", Metadata={"age": "new"}).put(1, b"same")


def test_aborted_and_unknown_ids_stay_gone_beside_an_identical_object(stack, s3, bucket):
    upload = upload_with_identical_predecessor(s3, bucket)
    fail_to_reach_the_vendor(stack, upload)
    s3.abort_multipart_upload(**upload.where)
    assert refusal(upload.complete) == GONE
    upload.where["UploadId"] = upload.id[:-2] + ("00" if upload.id[-2:] != "00" else "11")
    assert refusal(upload.complete) == GONE
    assert state(upload) == (b"same", {"age": "old"})


def test_an_abort_behind_the_gateways_back_is_no_success(stack, s3, bucket):
    upload = upload_with_identical_predecessor(s3, bucket)
    fail_to_reach_the_vendor(stack, upload)
    abort_at_vendor(stack, upload)
    assert refusal(upload.complete, s3=stack.another_gateway(complete=IMPATIENT).s3) == GONE
    assert state(upload) == (b"same", {"age": "old"})


@pytest.mark.parametrize("has_identical_predecessor", [False, True])
def test_another_upload_of_the_same_parts_is_no_proof(stack, s3, bucket, has_identical_predecessor):
    if has_identical_predecessor:
        Upload(s3, bucket, "k").put(1, b"same").complete()
    aborted = Upload(s3, bucket, "k", Metadata={"by": "aborted"}).put(1, b"same")
    fail_to_reach_the_vendor(stack, aborted)
    abort_at_vendor(stack, aborted)
    Upload(s3, bucket, "k", Metadata={"by": "other"}).put(1, b"same").complete()
    assert refusal(aborted.complete, s3=stack.another_gateway(complete=IMPATIENT).s3) == GONE
    assert state(aborted) == (b"same", {"by": "other"})


@pytest.mark.on("oss", "jss")
def test_an_upload_hidden_by_a_merge_that_fails_is_sent_again(stack, upload):
    fail_to_reach_the_vendor(stack, upload)
    hidden = vendor_error(stack.dialect, 404, "NoSuchUpload")
    stack.proxy.on(lambda each: "uploadId=" in each.target, hidden, times=3)
    upload.complete()
    assert state(upload) == NEW


def test_an_abort_whose_reply_is_lost_still_succeeds(stack, s3, upload):
    stack.proxy.on(lambda each: each.method == "DELETE", lose_reply, times=1)
    s3.abort_multipart_upload(**upload.where)
    assert not [key for key in stack.vendor_keys(upload.object["Bucket"]) if "/uploads/" in key]


def test_an_abort_after_the_success_does_not_spoil_repeats(s3, upload):
    etag = upload.complete()["ETag"]
    assert refusal(s3.abort_multipart_upload, **upload.where) == GONE
    assert upload.complete()["ETag"] == etag


def test_a_lost_reply_is_settled_over_an_identical_object(stack, s3, bucket):
    upload = upload_with_identical_predecessor(s3, bucket)
    stack.proxy.on(is_complete, lose_reply)
    upload.complete()
    assert state(upload) == (b"same", {"age": "new"})


@pytest.mark.parametrize("result_is_recorded", [True, False])
def test_a_different_part_list_is_not_a_repeat(stack, s3, bucket, result_is_recorded):
    upload = Upload(s3, bucket, "k").fill(stack.min_part, 5)
    shorter = upload.parts()[:1]
    fail_to_reach_the_vendor(stack, upload, shorter)
    if not result_is_recorded:
        stack.proxy.on(writes_result, drop_request)
    etag = upload.complete()["ETag"]
    impatient = stack.another_gateway(complete=IMPATIENT).s3
    assert refusal(upload.complete, shorter, impatient) == GONE
    assert refusal(upload.complete, upload.parts()[1:], impatient) == GONE
    assert upload.complete()["ETag"] == etag


@pytest.mark.on(*CLOUDS)
def test_two_lists_of_one_size_are_never_confused(stack, upload):
    earlier = upload.parts()
    fail_to_reach_the_vendor(stack, upload)
    upload.put(1, b"NEW BYTES")
    stack.proxy.on(writes_result, drop_request)
    etag = upload.complete()["ETag"]
    assert refusal(upload.complete, earlier, stack.another_gateway(complete=IMPATIENT).s3) == GONE
    assert upload.complete()["ETag"] == etag


@pytest.mark.on("cos")
def test_two_lists_that_nothing_tells_apart_are_no_success(stack, s3, bucket):
    upload = Upload(s3, bucket, "k", ServerSideEncryption="aws:kms").put(1, b"one")
    earlier = upload.parts()
    fail_to_reach_the_vendor(stack, upload)
    stack.proxy.on(writes_result, drop_request)
    upload.put(1, b"two").complete()
    assert refusal(upload.complete, earlier) == (500, "InternalError")


def test_the_id_of_another_key_is_unknown(stack, upload):
    upload.complete()
    upload.where["Key"] = "other"
    assert refusal(upload.complete) == GONE


@pytest.mark.on(*CLOUDS)
def test_an_upload_begun_outside_completes_and_repeats(stack, s3, bucket):
    data = random_bytes(1000)
    outside = stack.another_gateway({"records": {"enabled": False}}).s3
    upload = Upload(outside, bucket, "k").put(1, data)
    assert stack.vendor_keys(bucket) == []
    listed = upload.parts("ChecksumCRC32")
    etag = upload.complete(listed, s3)["ETag"]
    assert upload.complete(listed, s3)["ETag"] == s3.head_object(**upload.object)["ETag"] == etag
    assert upload.stored() == data


@pytest.mark.on(*CLOUDS)
def test_an_upload_completed_outside_is_not_claimed(stack, upload):
    def complete(direct):
        parts = [Part(1, upload.replies[1]["ETag"].strip('"'))]
        call = direct.dialect.complete_upload(
            name_of(direct, upload), parts, Attributes(), UNCONDITIONAL
        )
        return direct.run(call)

    stack.lab.behind_the_gateway(stack.vendor, upload.object["Bucket"], complete)
    assert refusal(upload.complete) == GONE


@pytest.mark.on(*CLOUDS)
def test_without_records_an_unknown_outcome_is_never_a_success(stack, bucket):
    s3 = stack.another_gateway({"records": {"enabled": False}}).s3
    upload = Upload(s3, bucket, "k").put(1, b"x")
    stack.proxy.on(is_complete, lose_reply)
    assert refusal(upload.complete) == (500, "InternalError")
    assert refusal(upload.complete) == GONE


@pytest.mark.on(*CLOUDS)
def test_a_complete_that_never_arrives_is_a_retryable_error(stack, upload):
    fail_to_reach_the_vendor(stack, upload)
    assert state(upload) == OLD
    upload.complete()
    assert state(upload) == NEW
