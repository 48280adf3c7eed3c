"""Whatever changes what a key shows takes its lock, and checks again what it read without."""

import pytest

from tests.simulator.rig import history as h
from tests.simulator.rig.setups import (
    KEY,
    OTHER_KEY,
    Setup,
)
from tests.simulator.story import LARGE, story


@story(Setup("oss"))
async def test_a_late_acl_call_does_not_make_a_private_object_public(s):
    await s.a.put()
    s.fail("set-acl=late:2")
    await s.a.set_acl(h.PUBLIC)
    await s.a.set_acl(h.PRIVATE)


@story(Setup("oss"))
async def test_a_change_of_encryption_keeps_metadata_that_was_replaced_meanwhile(s):
    await s.a.put()
    async with s.during(s.a.copy(KEY, encryption=h.AES), after="head"):
        await s.b.copy(KEY, stamp="newer")


@story(Setup("oss"))
async def test_a_copy_from_the_version_null_does_not_undo_a_put(s):
    await s.a.put()
    async with s.during(s.a.copy(KEY, source_version=h.NULL, checksum="CRC32"), after="get"):
        await s.b.put()


@story(Setup("oss"))
async def test_a_copy_onto_itself_keeps_tags_that_were_set_meanwhile(s):
    await s.a.put()
    async with s.during(s.a.copy(KEY, checksum="CRC32"), after="get-tags"):
        await s.b.set_tags()


@story(Setup("oss"))
async def test_late_tags_do_not_replace_newer_ones(s):
    await s.a.put()
    s.fail("set-tags=late:2")
    await s.a.set_tags()
    await s.a.set_tags()


@story(Setup("oss"))
async def test_a_vendors_copy_onto_itself_keeps_metadata_that_was_replaced_meanwhile(s):
    await s.a.put(size=LARGE)
    async with s.during(s.a.copy(KEY, encryption=h.AES), after="head"):
        await s.b.copy(KEY, stamp="newer")


@pytest.mark.parametrize("later", ["put", "set_tags"])
@story(Setup("oss"))
async def test_a_slow_copy_does_not_replace_a_later_copy_of_the_same_source(s, later):
    await s.a.put(OTHER_KEY)
    async with s.during(s.a.copy(OTHER_KEY), after="get") as slow:
        await getattr(s.b, later)(OTHER_KEY)
        await s.b.copy(OTHER_KEY)
    assert slow.result().answer == "ServiceUnavailable"
