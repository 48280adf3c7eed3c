"""A request takes effect at most once, and succeeds only on proof."""

import asyncio

import pytest

from tests.simulator.rig import history as h
from tests.simulator.rig.setups import (
    KEY,
    OTHER_KEY,
    VERSIONED,
    Setup,
)
from tests.simulator.story import LARGE, story


@story(Setup("oss"))
async def test_a_second_try_of_a_copy_does_not_land_on_a_later_swap(s):
    await s.a.put(OTHER_KEY, size=LARGE)
    s.fail("copy=false-500", "head=throttled:0.35")
    s.fail_if_it_comes("copy=late:10")
    await s.a.copy(OTHER_KEY)
    etag = (await s.b.read()).told["etag"]
    assert (await s.client("c", tries=3).put(if_match=etag)).answer == h.OK


@story(Setup("oss", locks=False))
async def test_a_delete_whose_reply_is_lost_spares_the_next_holder_of_a_lock_file(s):
    await s.a.put(create_only=True)
    s.fail("delete=reply-lost")
    async with s.during(s.a.delete(), after="delete"):
        await s.b.put(create_only=True)


@pytest.mark.parametrize("write", ["put", "delete"])
@story(Setup("cos", VERSIONED))
async def test_a_write_whose_reply_is_lost_makes_one_version(s, write):
    s.fail(f"{write}=reply-lost")
    await getattr(s.a, write)()


@story(Setup("oss"))
async def test_the_acknowledged_etag_of_a_kms_put_stands(s):
    s.fail("put=late:2")
    await s.a.put(encryption=h.KMS)


@story(Setup("oss"))
async def test_a_copy_that_was_never_sent_is_not_reported_as_done(s):
    await s.a.put()
    async with s.during(s.a.copy(KEY, encryption=h.AES), after="head"):
        s.fail("head=throttled:0.35")


@story(Setup("oss"))
async def test_a_copy_whose_put_was_dropped_is_not_reported_as_done(s):
    await s.a.put(acl=h.PUBLIC, size=LARGE)
    s.fail("put=dropped")
    await s.b.copy(KEY, checksum="CRC32")


@story(Setup("oss"))
async def test_a_kms_put_whose_reply_is_lost_has_one_etag(s):
    s.fail("put=reply-lost")
    await s.a.put(encryption=h.KMS)


@story(Setup("oss", locks=False))
async def test_a_put_that_was_acknowledged_does_not_land_again(s):
    s.fail("put=late:2")
    await s.a.put()
    await s.b.put()


@story(Setup("oss", locks=False))
async def test_a_copy_does_not_report_the_etag_of_another_write(s):
    await s.a.put()
    s.fail("copy=reply-lost")
    async with s.during(s.a.copy(KEY, stamp="newer"), after="copy"):
        await s.b.copy(KEY, encryption=h.KMS)


@story(Setup("oss"))
async def test_a_lost_reply_leaves_no_upload_that_nobody_knows(s):
    s.fail("create-upload=reply-lost")
    await s.a.create_upload()


@story(Setup("oss"))
async def test_an_acknowledged_part_does_not_land_again_on_its_successor(s):
    upload = await s.a.create_upload()
    s.fail("part=late:2")
    await s.a.put_part(upload)
    await s.a.put_part(upload)


@story(Setup("cos", VERSIONED))
async def test_a_put_that_was_dropped_does_not_name_the_version_of_another(s):
    same = {"body": bytes(LARGE), "stamp": "the same"}
    await s.a.put(**same)
    s.fail("put=dropped")
    await s.b.put(**same)


@story(Setup("oss"))
async def test_a_put_that_has_landed_is_not_reported_as_denied(s):
    s.fail("put=false-500", "head=denied:2")
    s.fail_if_it_comes("put=denied:2")
    assert (await s.a.put()).answer in h.SERVER_ERRORS


@pytest.mark.parametrize("size", [100, LARGE])
@story(Setup("oss", locks=False))
async def test_without_locks_a_creator_does_not_take_equal_bytes_for_its_own(s, size):
    same = {"body": bytes(size), "stamp": "", "create_only": True}
    s.fail("put=dropped")
    async with s.during(s.a.put(OTHER_KEY, **same), after="put") as loser:
        await s.b.put(OTHER_KEY, **same)
    assert loser.result().answer == "ServiceUnavailable"


@pytest.mark.parametrize("fault", ["refused", "late:10", "work-fails-unseen:3"])
@story(Setup("oss"))
async def test_a_copy_that_may_go_on_does_not_land_on_a_later_write(s, fault):
    await s.a.put(OTHER_KEY, size=LARGE)
    s.fail(f"copy={fault}")
    copying = asyncio.create_task(s.a.copy(OTHER_KEY))
    await s.client("c", replica=1, tries=30).put(create_only=True)
    await copying


@story(Setup("jss"))
async def test_a_first_try_that_may_still_land_keeps_the_key_from_others(s):
    s.fail("put=late:2.5")
    async with s.during(s.a.put(create_only=True), after="put") as first:
        rival = asyncio.create_task(s.client("c", replica=1, tries=3).put(create_only=True))
    assert (first.result().answer, (await rival).answer) == (h.OK, "PreconditionFailed")
    assert len(s.calls(h.PUT)) == 1
