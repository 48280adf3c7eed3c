"""Each known fault as a story. All are strict expected failures until the protocol is mended."""

import asyncio

import pytest

from tests.simulator.rig import history as h
from tests.simulator.rig import s3
from tests.simulator.rig.setups import (
    ELSEWHERE,
    KEY,
    OFF,
    ON,
    OTHER_KEY,
    SCRATCH_KEY,
    STAGED,
    SUSPENDED,
    VERSIONED,
    ReplicaSetup,
    Setup,
)
from tests.simulator.story import story

OSS, OSS_WITHOUT_LOCKS = Setup("oss"), Setup("oss", locks=False)


@story(OSS)  # P1
async def test_a_second_try_of_a_copy_does_not_land_on_a_later_swap(s):
    await s.a.put(OTHER_KEY)
    s.fail("copy=false-500", "head=throttled:0.35", "copy=late:10")
    copy = await s.a.copy(OTHER_KEY)
    await s.client("c", tries=3).put(if_match=copy.told["etag"])


@story(OSS_WITHOUT_LOCKS)  # P2
async def test_a_delete_whose_reply_is_lost_spares_the_next_holder_of_a_lock_file(s):
    await s.a.put(create_only=True)
    s.fail("delete=reply-lost")
    async with s.during(s.a.delete(), after="delete"):
        await s.b.put(create_only=True)


@story(OSS)  # P3
async def test_a_complete_whose_result_was_throttled_can_be_repeated_after_an_overwrite(s):
    upload, parts = await s.upload()
    s.fail("write-result-record=throttled:1")
    await s.a.complete(upload, parts)
    await s.b.put()
    await s.a.complete(upload, parts)


@story(OSS)  # P4
async def test_a_late_acl_call_does_not_make_a_private_object_public(s):
    await s.a.put()
    s.fail("set-acl=late:2")
    await s.a.set_acl(h.PUBLIC)
    await s.a.set_acl(h.PRIVATE)


@story(OSS)  # P5
async def test_a_change_of_encryption_keeps_metadata_that_was_replaced_meanwhile(s):
    await s.a.put()
    async with s.during(s.a.copy(KEY, encryption=h.AES), after="head"):
        await s.b.copy(KEY, stamp="newer")


@story(OSS)  # P6
async def test_a_copy_from_the_version_null_does_not_undo_a_put(s):
    await s.a.put()
    async with s.during(s.a.copy(KEY, source_version=h.NULL, checksum="CRC32"), after="get"):
        await s.b.put()


@pytest.mark.parametrize("write", ["put", "delete"])
@story(Setup("cos", VERSIONED))  # P7
async def test_a_write_whose_reply_is_lost_makes_one_version(s, write):
    s.fail(f"{write}=reply-lost")
    await getattr(s.a, write)()


@story(OSS)  # P8
async def test_the_acknowledged_etag_of_a_kms_put_stands(s):
    s.fail("put=late:2")
    await s.a.put(encryption=h.KMS)


@story(OSS)  # P13a
async def test_a_denied_list_of_parts_does_not_block_a_key_for_good(s):
    upload, parts = await s.upload()
    s.fail("merge=crash", "list-parts=denied:inf")
    await s.a.complete(upload, parts)
    await s.client("c", replica=1, tries=5).put()


@story(OSS.with_records(OFF))  # P13b
async def test_an_abort_frees_the_key_when_records_are_off(s):
    upload, parts = await s.upload()
    s.fail("merge=crash-before")
    await s.a.complete(upload, parts)
    await s.b.abort(upload)


@story(Setup("cos", VERSIONED, locks=False))  # P14
async def test_a_put_is_listed_although_versions_may_not_be(s):
    s.fail("list-versions=denied:inf")
    await s.a.put()
    await s.b.list()


@story(Setup("cos", VERSIONED).with_replicas(stall_seconds=20))  # P19
async def test_a_put_after_a_slow_reply_is_signed_in_time(s):
    s.fail("head=slow-reply:9")
    await s.a.read(kind=h.HEAD)
    await s.a.put()


@story(OSS.with_records(ON, ELSEWHERE))  # P20
async def test_a_replica_with_records_elsewhere_waits_for_a_dead_ones_merge(s):
    upload, parts = await s.upload()
    s.fail("merge=crash:10")
    await s.a.complete(upload, parts)
    await s.client("c", replica=1, tries=5).put()


@story(OSS)  # F1
async def test_a_copy_that_was_never_sent_is_not_reported_as_done(s):
    await s.a.put()
    async with s.during(s.a.copy(KEY, encryption=h.AES), after="head"):
        s.fail("head=throttled:0.35")


@story(OSS)  # F1
async def test_a_copy_whose_put_was_dropped_is_not_reported_as_done(s):
    await s.a.put(acl=h.PUBLIC, size=h.BUFFERED_BYTES + 1)
    s.fail("put=dropped")
    await s.b.copy(KEY, checksum="CRC32")


@story(OSS)  # F2
async def test_a_copy_onto_itself_keeps_tags_that_were_set_meanwhile(s):
    await s.a.put()
    async with s.during(s.a.copy(KEY, checksum="CRC32"), after="get-tags"):
        await s.b.set_tags()


@story(OSS)  # F3
async def test_a_kms_put_whose_reply_is_lost_has_one_etag(s):
    s.fail("put=reply-lost")
    await s.a.put(encryption=h.KMS)


@story(OSS_WITHOUT_LOCKS)  # F4
async def test_a_put_that_was_acknowledged_does_not_land_again(s):
    s.fail("put=late:2")
    await s.a.put()
    await s.b.put()


@story(OSS_WITHOUT_LOCKS)  # F5
async def test_a_copy_does_not_report_the_etag_of_another_write(s):
    await s.a.put()
    s.fail("copy=reply-lost")
    async with s.during(s.a.copy(KEY, stamp="newer"), after="copy"):
        await s.b.copy(KEY, encryption=h.KMS)


@story(Setup("cos", locks=False))  # F6
async def test_a_complete_of_an_aborted_upload_gets_no_such_upload(s):
    upload, parts = await s.upload()
    async with s.during(s.a.complete(upload, parts), after="list-parts"):
        await s.b.abort(upload)
    await asyncio.sleep(20)


@story(Setup("cos", locks=False))  # F7
async def test_a_complete_does_not_pass_on_the_error_of_its_own_read(s):
    upload, parts = await s.upload()
    s.fail("merge=dropped")
    async with s.during(s.a.complete(upload, parts), after="merge"):
        s.fail("merge=crash")
        await s.b.complete(upload, [await s.b.put_part(upload)])
        s.fail("delete=slow:0.8", "get=slow:1")
        deleting = asyncio.create_task(s.a.delete())
    await deleting


@story(OSS)  # F8
async def test_a_lost_reply_leaves_no_upload_that_nobody_knows(s):
    s.fail("create-upload=reply-lost")
    await s.a.create_upload()


@story(OSS.with_records(ON, ELSEWHERE))  # F9
async def test_only_the_part_list_that_was_merged_succeeds_when_records_differ(s):
    upload, parts = await s.upload()
    async with s.during(s.a.complete(upload, parts), after="list-parts"):
        await s.b.complete(upload, [await s.b.put_part(upload)])


@story(OSS)  # F10
async def test_the_repeat_of_an_empty_complete_does_not_undo_a_later_put(s):
    upload = await s.a.create_upload()
    parts = [await s.a.put_part(upload, body=b"")]
    s.fail("put=crash")
    await s.a.complete(upload, parts)
    await s.client("c", replica=1, tries=5).put()
    await s.b.complete(upload, parts)


@story(OSS)  # F11
async def test_a_put_that_has_landed_is_not_reported_as_denied(s):
    s.fail("put=false-500", "put=denied:2", "head=denied:2")
    await s.a.put()


@story(OSS)  # F12
async def test_a_merge_that_will_fail_does_not_end_the_upload_for_another_list(s):
    upload, parts = await s.upload()
    other_parts = [await s.b.put_part(upload, number=2)]
    s.fail("merge=work-fails:5")
    await s.client("c", patience=1).complete(upload, parts)
    await s.b.complete(upload, other_parts)


@story(Setup("jss", locks=False))  # F13
async def test_a_put_keeps_its_metadata_although_its_bucket_was_to_be_deleted(s):
    s.fail("put=slow:1", "delete-object-record=slow-reply:2")
    async with s.during(s.a.put(SCRATCH_KEY), after="write-object-record"):
        deleting = asyncio.create_task(s.b.delete_bucket())
    await deleting


@story(OSS)  # F14
async def test_the_next_writer_records_a_merge_that_could_not_be_looked_at(s):
    upload, parts = await s.upload()
    s.fail("merge=false-500", "head=unreachable:14")
    await s.a.complete(upload, parts)
    await s.b.put()


@story(Setup("jss"))  # F15
async def test_a_listing_that_overlaps_a_delete_shows_an_etag_that_the_key_had(s):
    await s.a.complete(*await s.upload())
    async with s.during(s.a.list(), after="list"):
        await s.b.delete()


@story(OSS)  # F16
async def test_a_bucket_that_was_just_created_is_not_called_somebody_elses(s):
    await s.a.delete_bucket()
    s.fail("create-bucket=reply-lost", "list=throttled:1")
    await s.a.create_bucket()


@story(OSS)  # F17
async def test_an_acknowledged_part_does_not_land_again_on_its_successor(s):
    upload = await s.a.create_upload()
    s.fail("part=late:2")
    await s.a.put_part(upload)
    await s.a.put_part(upload)


@story(OSS)  # F18
async def test_an_acknowledged_delete_spares_the_next_bucket_of_that_name(s):
    s.fail("delete-bucket=late:2")
    await s.a.delete_bucket()
    await s.b.create_bucket()


@story(OSS)  # F19
async def test_an_upload_keeps_the_checksum_that_its_complete_has_named(s):
    upload, parts = await s.upload(checksum=s3.FULL_OBJECT)
    s.fail("write-object-record=throttled:1")
    await s.a.complete(upload, parts)


@story(Setup("cos"))  # F19
async def test_the_repeat_of_a_crashed_complete_keeps_the_checksum(s):
    upload, parts = await s.upload(checksum=s3.FULL_OBJECT)
    s.fail("merge=reply-cut", "write-result-record=crash")
    await s.a.complete(upload, parts)
    await s.client("c", replica=1, tries=5).complete(upload, parts)


@story(Setup("jss", replicas=(ReplicaSetup(attempts=1, clock_skew=1), ReplicaSetup())))  # F20
async def test_the_late_record_of_a_failed_put_spares_a_later_put_of_the_same_bytes(s):
    s.fail("write-object-record=late:2")
    await s.a.put(body=b"the same")
    await s.b.put(body=b"the same")


@story(Setup("cos"))  # F21
async def test_a_keyed_complete_can_be_repeated_after_a_crash_and_an_overwrite(s):
    upload, parts = await s.upload(encryption=h.CUSTOMER_KEY)
    s.fail("merge=crash")
    await s.a.complete(upload, parts)
    await s.client("c", replica=1, tries=5).put()


@story(Setup("cos", SUSPENDED).with_records(ELSEWHERE))  # F22
async def test_a_null_delete_marker_is_listed_once_it_is_acknowledged(s):
    await s.a.delete(OTHER_KEY)
    await s.b.list(kind=h.LIST_VERSIONS)


@story(OSS)  # F23
async def test_a_bucket_with_nothing_but_records_can_be_deleted(s):
    upload, parts = await s.upload(key=SCRATCH_KEY)
    s.fail("write-result-record=late:1", "delete-attempt-record=slow-reply:2")
    await s.a.complete(upload, parts)
    await s.b.delete(SCRATCH_KEY)
    await s.b.delete_bucket()


@story(OSS.with_records(ON, ELSEWHERE))  # F9
async def test_an_abort_does_not_succeed_after_a_merge_that_is_recorded_elsewhere(s):
    upload, parts = await s.upload()
    async with s.during(s.a.abort(upload), after="list-parts"):
        await s.b.complete(upload, parts)


@story(Setup("cos", VERSIONED))  # F24
async def test_a_put_that_was_dropped_does_not_name_the_version_of_another(s):
    same = {"body": bytes(h.BUFFERED_BYTES + 1), "stamp": "the same"}
    await s.a.put(**same)
    s.fail("put=dropped")
    await s.b.put(**same)


@story(OSS)  # F25
async def test_a_dropped_merge_of_an_aborted_upload_does_not_block_the_key(s):
    upload, parts = await s.upload()
    s.fail("merge=dropped")
    async with s.during(s.a.complete(upload, parts), after="list-parts"):
        await s.b.abort(upload)


@story(Setup("jss", locks=False).with_replicas(timeout_seconds=10))  # F26
async def test_a_complete_looks_again_after_a_pause(s):
    upload, parts = await s.upload()
    s.fail("merge=late:5", "read-upload-record=pause:14")
    await s.a.complete(upload, parts)


@story(Setup("cos", STAGED))  # F27
async def test_two_completes_of_staged_kms_parts_both_succeed(s):
    upload, parts = await s.upload(encryption=h.KMS)
    await asyncio.gather(s.a.complete(upload, parts), s.b.complete(upload, parts))


@story(Setup("jss"))  # F28
async def test_a_read_does_not_show_the_metadata_of_a_put_that_has_failed(s):
    await s.a.put(body=b"the same")
    async with s.during(s.a.read(), after="get"):
        await s.b.put()
        s.fail("put=crash-before")
        await s.b.put(body=b"the same")


@story(Setup("jss", locks=False))  # F29
async def test_the_complete_of_an_aborted_upload_does_not_pass_for_its_twin(s):
    upload, twin = await s.a.create_upload(), await s.b.create_upload()
    parts = [await s.a.put_part(upload, body=b"the same")]
    s.fail("merge=slow:3", "abort=reply-lost")
    await s.client("c", patience=1).complete(twin, [await s.b.put_part(twin, body=b"the same")])
    async with s.during(s.a.complete(upload, parts), after="write-attempt-record"):
        await s.b.abort(upload)


@story(OSS.with_records(ON, ELSEWHERE))  # F30
async def test_a_part_that_one_replica_found_damaged_is_not_merged_by_the_other(s):
    upload = await s.a.create_upload()
    s.fail("part=flip-out")
    part = await s.a.put_part(upload, size=h.BUFFERED_BYTES + 1)
    if listed := (await s.b.list_parts(upload)).told["parts"]:
        await s.b.complete(upload, [part._replace(etag=listed[1])])
