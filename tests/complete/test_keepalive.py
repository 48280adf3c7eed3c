"""A slow merge, and replies that look like success but are not."""

import re

import pytest

from tests.complete.helpers import NEW, OLD, QUICK, is_complete, state
from tests.support.clients import NO_RETRIES, boto_client, refusal
from tests.support.proxy import answer, vendor_error
from tests.support.stack import CLOUDS
from tests.support.uploads import Upload

pytestmark = pytest.mark.on(*CLOUDS)

SLOW_REPLY = re.compile(
    rb'<\?xml version="1.0" encoding="UTF-8"\?>\n +<(\w+)[ >](?!.*<\?xml).*</\1>'
)


def test_a_merge_far_longer_than_the_clients_read_timeout(stack, upload):
    # The vendor's ordinary silence limit must not apply to a merge either.
    gateway = stack.another_gateway({"stall_seconds": 3}, complete=QUICK)
    stack.emulator.merge_seconds = 6
    upload.complete(s3=boto_client(gateway.url, read_timeout=1.5, retries=NO_RETRIES))
    assert state(upload) == NEW
    assert sum(map(is_complete, stack.proxy.seen)) == 1


@pytest.mark.parametrize("behaviours", [set(), {"spaces-before-declaration"}])
def test_declaration_once_then_blanks_then_one_root(stack, s3, bucket, behaviours):
    upload = Upload(s3, bucket, "k", ServerSideEncryption="AES256").put(1, b"x")
    stack.emulator.merge_seconds, stack.emulator.behaviours = 2, behaviours
    gateway = stack.another_gateway(complete=QUICK | {"hold_seconds": 1})
    reply = gateway.raw.request("POST", upload.target, upload.xml)
    assert (reply.status, reply.headers["Transfer-Encoding"]) == (200, "chunked")
    assert SLOW_REPLY.fullmatch(reply.body)[1] == b"CompleteMultipartUploadResult"
    assert reply.headers["x-amz-server-side-encryption"] == "AES256"


def test_an_error_after_the_200_reaches_boto3_as_an_exception(stack, upload):
    gateway = stack.another_gateway(complete=QUICK)
    stack.emulator.merge_seconds, stack.emulator.behaviours = 0.3, {"merge-fails"}
    reply = gateway.raw.request("POST", upload.target, upload.xml)
    assert (reply.status, SLOW_REPLY.fullmatch(reply.body)[1]) == (200, b"Error")
    assert refusal(upload.complete, s3=gateway.s3)[1] == "InternalError"
    assert state(upload) == OLD


def test_a_quick_error_inside_a_200_gets_its_real_status(stack, upload):
    stack.proxy.on(is_complete, vendor_error(stack.dialect, 200, "InvalidPart"))
    assert refusal(upload.complete) == (400, "InvalidPart")


FALSE_REPLIES = {
    "empty": b"",
    "blanks": b"   \n ",
    "html": b"<html><body>It works!</body></html>",
    "cut-xml": b"<CompleteMultipartUploadResult><ETag>abc</ETag>",
    "no-etag": b"<CompleteMultipartUploadResult><ETag/></CompleteMultipartUploadResult>",
    "cut-json": b'{"ETag":"4e456c2fc34928a3e2fa202acf71870a"',
    "text-in-etag": b'{"Bucket":"b","Key":"k","ETag":"We encountered an internal error."}',
}


@pytest.mark.parametrize("kind", FALSE_REPLIES)
def test_a_200_is_judged_by_its_body(stack, upload, kind):
    stack.proxy.on(is_complete, answer(200, FALSE_REPLIES[kind], ETag='"abc"'))
    assert refusal(upload.complete) == (500, "InternalError")
    assert state(upload) == OLD
    stack.proxy.reset()
    upload.complete()
    assert state(upload) == NEW
