"""Ranges of an object that changes meanwhile, or whose download was damaged."""

import asyncio

import pytest

from tests.simulator.rig.setups import KEY, OTHER_KEY, Setup
from tests.simulator.story import story


@story(Setup("jss"))
async def test_a_read_whose_object_shrinks_once_it_is_measured_is_to_be_tried_again(s):
    await s.a.put(size=100, stamp="")
    async with s.during(s.a.read(span=(60, 200)), after="head") as read:
        await s.b.put(size=70)
    assert read.result().answer == "ServiceUnavailable"


@pytest.mark.parametrize(("after", "nth"), [("head", 1), ("get", 1), ("get", 2)])
@story(Setup("oss"))
async def test_a_part_whose_source_shrinks_once_it_is_measured_is_to_be_tried_again(s, after, nth):
    """A part that needs a checksum goes through the gateway: two reads for its MD5, then one."""
    body = bytes(range(100))
    await s.a.put(body=body)
    upload = await s.a.create_upload(OTHER_KEY, checksum="COMPOSITE")
    copy = s.a.put_part(upload, body=body[60:90], source=KEY, span=(60, 89))
    async with s.during(copy, after, nth):
        await s.b.put(size=50)
    assert [each.answer for each in s.history.requests if each.source] == ["ServiceUnavailable"]


@story(Setup("oss"))
async def test_a_damaged_download_cannot_be_resumed_for_ten_minutes(s):
    await s.a.put(size=100)
    s.fail("get=flip-in")
    assert (await s.a.read()).answer == "InternalError"
    await asyncio.sleep(599)
    assert (await s.a.read(span=(50, 99))).answer == "PreconditionFailed"
    await asyncio.sleep(3)
    assert (await s.a.read(span=(50, 99))).answer == "ok"
