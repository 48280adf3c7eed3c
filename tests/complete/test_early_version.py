"""COS names the new version in its early 200, before it is known whether the merge succeeds."""

import asyncio
import threading

import pytest
from aiohttp import web

from tests.complete.helpers import is_complete
from tests.losses.helpers import set_versioning, start
from tests.support.clients import Answer
from tests.support.uploads import Upload

pytestmark = pytest.mark.on("cos")
SHORT_HOLD = {"hold_seconds": 2}


@pytest.fixture
def upload(s3, bucket):
    set_versioning(s3, bucket, "Enabled")
    return Upload(s3, bucket, "k").put(1, b"new")


def versions(upload):
    listed = upload.s3.list_object_versions(Bucket=upload.object["Bucket"])
    return [each["VersionId"] for each in listed.get("Versions", [])]


def test_boto3_gets_the_version_of_a_slow_merge(stack, upload):
    stack.emulator.merge_seconds = 3
    completed = upload.complete(s3=stack.another_gateway(complete=SHORT_HOLD).s3)
    assert completed["ResponseMetadata"]["HTTPHeaders"]["transfer-encoding"] == "chunked"
    assert [completed["VersionId"]] == versions(upload)


def test_a_reply_that_named_a_lost_try_fails_and_its_repeat_has_the_right_version(stack, upload):
    named = threading.Event()

    async def name_a_version_and_vanish(exchange):
        reply = web.StreamResponse(headers={"x-cos-version-id": "void", "x-cos-request-id": "r"})
        await reply.prepare(exchange.request)
        await reply.write(b" ")
        await asyncio.to_thread(named.wait, 60)
        return exchange.cut()

    stack.proxy.on(is_complete, name_a_version_and_vanish, times=1)
    gateway = stack.another_gateway(complete=SHORT_HOLD)
    reply = start(gateway.raw, "POST", upload.target, upload.xml).getresponse()
    named.set()
    assert reply.headers["x-amz-version-id"] == "void"
    assert Answer(reply.status, reply.headers, reply.read()).outcome == (200, "InternalError")
    made = versions(upload)
    assert [upload.complete(s3=gateway.s3)["VersionId"]] == made == versions(upload)
