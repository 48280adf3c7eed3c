"""Nothing is written for a client that has left, and one that only stopped sending is served."""

import socket
import ssl
from http.client import HTTPSConnection

import pytest
import trustme

from tests.deploy.tools import listener_tls
from tests.losses.helpers import (
    BUFFERED,
    HELD,
    STREAMED,
    Hold,
    any_call,
    await_idle,
    content_md5,
    is_complete,
    is_data_put,
    is_part,
    start,
    state,
    tag,
    tags,
)
from tests.support.clients import RawClient
from tests.support.proxy import drop_request, vendor_error
from tests.support.stack import CLOUDS
from tests.support.uploads import Upload, random_bytes

NEWER = b"newer", {"age": "newer"}
BATCH = b"<Delete><Object><Key>k</Key></Object></Delete>"
TAGGING = b"<Tagging><TagSet><Tag><Key>t</Key><Value>stale</Value></Tag></TagSet></Tagging>"


def leave_at(hold, connection, meanwhile):
    """The client hangs up while a vendor call is held. That call ends only after `meanwhile`."""
    try:
        hold.wait()
        connection.close()
        meanwhile()
    finally:
        hold.release()
    await_idle()


def put_newer(s3, bucket):
    return lambda: s3.put_object(Bucket=bucket, Key="k", Body=NEWER[0], Metadata=NEWER[1])


def is_write(exchange):
    return exchange.method in ("PUT", "POST", "DELETE") and not exchange.is_record


def write_request(kind, s3, bucket):
    """The method, target, body and headers of a write to the key `k`, which exists."""
    s3.put_object(Bucket=bucket, Key="k", Body=b"first", Metadata={"age": "first"})
    target = f"/{bucket}/k"
    if kind == "delete":
        return "DELETE", target, b"", {}
    if kind == "batch delete":
        return "POST", f"/{bucket}?delete", BATCH, {"Content-MD5": content_md5(BATCH)}
    if kind.endswith("copy"):
        s3.put_object(
            Bucket=bucket, Key="source", Body=random_bytes(STREAMED if "large" in kind else 9)
        )
        through = {"x-amz-checksum-algorithm": "CRC32"} if "relayed" in kind else {}
        return "PUT", target, b"", {"x-amz-copy-source": f"{bucket}/source", **through}
    if kind.endswith("complete"):
        upload = Upload(s3, bucket, "k").put(1, b"" if "empty" in kind else b"stale")
        return "POST", upload.target, upload.xml, {}
    size = {"empty put": 0, "put": BUFFERED, "held put": STREAMED, "large put": HELD + 1}[kind]
    return "PUT", target, random_bytes(size), {"x-amz-meta-age": "stale"}


COPIES = ["copy", "relayed copy", "large relayed copy"]
COMPLETES = ["complete", "empty complete"]
WRITES = [
    "empty put",
    "put",
    "held put",
    "large put",
    "delete",
    "batch delete",
    *COPIES,
    *COMPLETES,
]


@pytest.mark.parametrize("kind", WRITES)
def test_a_swallowed_write_is_not_sent_again(stack, s3, raw, bucket, kind):
    request = write_request(kind, s3, bucket)
    hold = Hold(stack, is_write, drop_request)
    leave_at(hold, start(raw, *request), put_newer(s3, bucket))
    assert state(s3, bucket) == NEWER


@pytest.mark.on(*CLOUDS)
@pytest.mark.parametrize("kind", ["put", "delete", "complete"])
def test_a_throttled_write_is_not_sent_again(stack, s3, raw, bucket, kind):
    request = write_request(kind, s3, bucket)
    hold = Hold(stack, is_write, vendor_error(stack.dialect, 503, "SlowDown"))
    leave_at(hold, start(raw, *request), put_newer(s3, bucket))
    assert state(s3, bucket) == NEWER


@pytest.mark.parametrize("kind", [*COPIES, *COMPLETES])
def test_a_write_that_stalled_at_an_earlier_step_is_never_sent(stack, s3, raw, bucket, kind):
    request = write_request(kind, s3, bucket)
    leave_at(Hold(stack, any_call), start(raw, *request), put_newer(s3, bucket))
    assert state(s3, bucket) == NEWER


@pytest.mark.on("jss")
@pytest.mark.parametrize("step", ["look", "record"])
@pytest.mark.parametrize("kind", ["empty put", "put", "large put", "delete", "batch delete"])
def test_a_write_that_stalled_at_its_records_is_never_sent(stack, s3, raw, bucket, kind, step):
    request = write_request(kind, s3, bucket)
    hold = Hold(stack, lambda each: each.is_record or (step == "look" and not is_write(each)))
    leave_at(hold, start(raw, *request), put_newer(s3, bucket))
    assert state(s3, bucket) == NEWER


@pytest.mark.on("jss")
def test_a_late_record_does_not_replace_newer_metadata_of_the_same_bytes(stack, s3, raw, bucket):
    hold = Hold(stack, lambda each: each.is_record and each.method == "PUT", drop_request)
    stale = start(raw, "PUT", f"/{bucket}/k", NEWER[0], {"x-amz-meta-age": "stale"})
    leave_at(hold, stale, put_newer(s3, bucket))
    assert state(s3, bucket) == NEWER


def test_swallowed_tags_do_not_replace_newer_ones(stack, s3, raw, bucket):
    s3.put_object(Bucket=bucket, Key="k")
    hold = Hold(stack, lambda each: each.method == "PUT", drop_request)
    headers = {"Content-MD5": content_md5(TAGGING)}
    stale = start(raw, "PUT", f"/{bucket}/k?tagging", TAGGING, headers)
    leave_at(hold, stale, lambda: tag(s3, bucket, "newer"))
    assert tags(s3, bucket) == {"t": "newer"}


@pytest.mark.on("cos", "oss", "s3")
@pytest.mark.parametrize("key", ["k", ""])
def test_a_swallowed_acl_does_not_make_private_data_public(stack, s3, raw, bucket, key):
    s3.put_object(Bucket=bucket, Key="k")
    target = f"/{bucket}/{key}?acl"
    hold = Hold(stack, lambda each: each.method == "PUT", drop_request)
    stale = start(raw, "PUT", target, b"", {"x-amz-acl": "public-read"})
    leave_at(hold, stale, lambda: raw.request("PUT", target, headers={"x-amz-acl": "private"}))
    acl = raw.request("GET", target)
    assert acl.status == 200 and b"AllUsers" not in acl.body


@pytest.mark.parametrize("step", ["swallowed", "stalled earlier"])
@pytest.mark.parametrize("size", [BUFFERED, STREAMED, "copied"])
@pytest.mark.quick_on("cos")
def test_a_stale_part_does_not_replace_a_newer_one(stack, s3, bucket, size, step):
    s3.put_object(Bucket=bucket, Key="source", Body=b"stale")
    upload = Upload(s3, bucket, "k")
    body, headers = b"", {"x-amz-copy-source": f"{bucket}/source"}
    if size != "copied":
        body, headers = random_bytes(size), {}
    hold = Hold(stack, is_part, drop_request) if step == "swallowed" else Hold(stack, any_call)
    replica = stack.another_gateway()  # it has yet to read the upload's record
    stale, upload.s3 = (
        start(replica.raw, "PUT", upload.target + "&partNumber=1", body, headers),
        replica.s3,
    )
    leave_at(hold, stale, lambda: upload.put(1, b"newer"))
    upload.complete()
    assert upload.stored() == b"newer"


@pytest.mark.on("cos")
def test_a_stale_staged_part_does_not_replace_a_newer_one(stack, bucket):
    gateway = stack.another_gateway({"sparse_parts": "stage"})
    upload, hold = Upload(gateway.s3, bucket, "k"), Hold(stack, is_part, drop_request)
    stale = start(gateway.raw, "PUT", upload.target + "&partNumber=7", b"stale")
    leave_at(hold, stale, lambda: upload.put(7, b"newer"))
    upload.complete()
    assert upload.stored() == b"newer"


@pytest.mark.on(*CLOUDS)
def test_the_retry_of_an_abandoned_complete_succeeds(stack, s3, raw, bucket):
    upload, hold = Upload(s3, bucket, "k").put(1, b"data"), Hold(stack, is_complete, drop_request)
    leave_at(hold, start(raw, "POST", upload.target, upload.xml), lambda: None)
    assert state(s3, bucket) is None
    upload.complete()
    assert upload.stored() == b"data"


@pytest.mark.on("oss")
@pytest.mark.parametrize("leaves", [True, False])
def test_over_tls_a_write_is_repeated_only_for_a_waiting_client(
    stack, s3, bucket, tmp_path, leaves
):
    authority, context = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(context)
    raw = RawClient(stack.another_gateway(tls=listener_tls(tmp_path / "tls", authority)).url)
    hold, target = Hold(stack, is_data_put, vendor_error("oss", 503, "SlowDown")), f"/{bucket}/k"
    connection = HTTPSConnection(*raw.address, context=context, timeout=60)
    connection.request("PUT", target, b"mine", raw.sign("PUT", target, b"mine"))
    if leaves:
        leave_at(hold, connection, put_newer(s3, bucket))
    else:
        hold.release()
        assert connection.getresponse().status == 200
        connection.close()
    assert state(s3, bucket) == (NEWER if leaves else (b"mine", {}))


def half_closed_answer(connection):
    """Every byte of the answer to a client that shuts its sending side."""
    connection.sock.shutdown(socket.SHUT_WR)
    with connection.sock.makefile("rb") as answer:
        return answer.read()


@pytest.mark.on("oss", "jss")
@pytest.mark.parametrize("kind", WRITES)
def test_a_half_closed_client_is_served(stack, s3, raw, bucket, kind):
    request = write_request(kind, s3, bucket)
    if "large" not in kind and "held" not in kind:  # a body over 64 KiB cannot be sent again
        stack.proxy.on(is_write, vendor_error(stack.dialect, 503, "SlowDown"), times=1)
    answer = half_closed_answer(start(raw, *request))
    expected = b"HTTP/1.1 204 No Content\r\n" if kind == "delete" else b"HTTP/1.1 200 OK\r\n"
    assert answer.startswith(expected) and b"<Error>" not in answer
    after = state(s3, bucket)
    assert after is None if "delete" in kind else after[0] != b"first"


@pytest.mark.on("oss")
def test_a_half_closed_client_gets_a_clean_refusal(stack, raw):
    answer = half_closed_answer(start(raw, "PUT", "/no-such-bucket/k", b"data"))
    assert answer.startswith(b"HTTP/1.1 404 Not Found\r\n") and b"NoSuchBucket" in answer


@pytest.mark.on("oss")
def test_a_half_closed_client_that_expected_100_continue_is_served(stack, s3, raw, bucket):
    connection = start(raw, "PUT", f"/{bucket}/k", b"data", {"Expect": "100-continue"})
    answer = half_closed_answer(connection).removeprefix(b"HTTP/1.1 100 Continue\r\n\r\n")
    assert answer.startswith(b"HTTP/1.1 200 OK\r\n")
    assert state(s3, bucket) == (b"data", {})
