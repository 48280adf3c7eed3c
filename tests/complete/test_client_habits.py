"""Slow replies for the clients that need more than S3's rules. tests/matrix has all real ones."""

import asyncio
import io
from dataclasses import replace
from functools import partial
from http.client import IncompleteRead
from xml.etree import ElementTree

import pytest
from minio.error import S3Error as MinioError
from urllib3.exceptions import ProtocolError

from gateway.operations import habits
from tests.clients.harness import Tool
from tests.clients.snippets import python_snippet, snippet
from tests.complete.helpers import NEW, OLD, QUICK, completes_sent, is_complete, state
from tests.front.wire import connect, exchange, head, read_answer
from tests.losses.helpers import Hold, await_idle, content_md5, start
from tests.support.clients import Answer
from tests.support.process import sample_here, wait_until
from tests.support.proxy import drop_request, vendor_error
from tests.support.stack import CLOUDS
from tests.support.uploads import MIB

pytestmark = pytest.mark.on("oss")

CPP = {"User-Agent": "aws-sdk-cpp/1.11.900 ua/2.1 api/S3"}
MINIO = {"User-Agent": "MinIO (Linux; x86_64) minio-py/7.2.20 my-app/1"}
OBJECT_STORE = {"User-Agent": "object_store/0.14.2"}
JAVA = {"User-Agent": "aws-sdk-java/2.31.0 app/Trino"}
RUBY = {"User-Agent": "aws-sdk-ruby3/3.168.1 ruby/3.1.2"}
BATCH = b"<Delete><Object><Key>k</Key></Object></Delete>"
AT_ONCE = {"hold_seconds": 0}


def minio_upload(url, bucket):
    client, size = python_snippet("minio-py", url).client, 5 * MIB + 1
    client.put_object(bucket, "new", io.BytesIO(bytes(size)), size)


@pytest.mark.on(*CLOUDS)
@pytest.mark.quick_on("jss")
def test_minio_py_gets_the_real_status_of_merges_that_fail_after_3_s(stack, bucket):
    async def fail_slowly(exchange):
        await asyncio.sleep(3)
        return await vendor_error(stack.dialect, 500, "InternalError")(exchange)

    stack.proxy.on(is_complete, fail_slowly)
    with pytest.raises(MinioError) as raised:
        minio_upload(stack.gateway.url, bucket)
    assert (raised.value.response.status, raised.value.code) == (500, "InternalError")


@pytest.mark.on(*CLOUDS)
def test_minio_py_notices_a_failure_after_the_200(stack, bucket):
    stack.emulator.behaviours = {"merge-fails"}
    with pytest.raises(ProtocolError):
        minio_upload(stack.another_gateway(complete=AT_ONCE).url, bucket)


@pytest.mark.parametrize("agent", [{}, CPP, JAVA, RUBY])
def test_other_clients_get_a_whole_error(stack, upload, agent):
    stack.proxy.on(is_complete, vendor_error("oss", 403, "AccessDenied"))
    raw = stack.another_gateway(complete=AT_ONCE).raw
    assert raw.request("POST", upload.target, upload.xml, agent).outcome == (200, "AccessDenied")


def test_a_broken_reply_names_its_code_and_is_no_document(stack, upload):
    stack.proxy.on(is_complete, vendor_error("oss", 403, "AccessDenied"))
    with pytest.raises(IncompleteRead) as raised:
        stack.another_gateway(complete=AT_ONCE).raw.request(
            "POST", upload.target, upload.xml, MINIO
        )
    assert b"<Code>AccessDenied</Code>" in raised.value.partial
    with pytest.raises(ElementTree.ParseError):
        ElementTree.fromstring(raised.value.partial)


def in_http_1_0(raw, target, body, headers):
    signed = raw.sign("POST", target, body, headers) | {"Content-Length": len(body)}
    return head("POST", target, signed).replace(b"HTTP/1.1", b"HTTP/1.0") + body


def test_in_http_1_0_a_stated_length_shows_whether_the_reply_is_whole(stack, upload):
    stack.proxy.on(is_complete, vendor_error("oss", 403, "AccessDenied"), times=2)
    raw = stack.another_gateway(complete=AT_ONCE | {"keepalive_seconds": 0.01}).raw
    request = partial(in_http_1_0, raw, upload.target, upload.xml)
    with pytest.raises(IncompleteRead):
        exchange(raw, request(MINIO))
    assert exchange(raw, request(JAVA)).outcome == (200, "AccessDenied")
    stack.emulator.merge_seconds = 0.2
    with connect(raw) as connection:
        connection.sendall(request(MINIO))
        reply = read_answer(connection)
        assert connection.recv(1) == b""
    assert reply.text_of("ETag")
    assert int(reply.headers["Content-Length"]) == len(reply.body)


def test_the_stated_length_has_room_for_the_largest_bulk_delete(stack, bucket):
    keys = [f"{number:03}" + "😀" * 250 + "&#1;" for number in range(1000)]
    rows = "".join(f"<Object><Key>{key}</Key></Object>" for key in keys)
    body, raw = f"<Delete>{rows}</Delete>".encode(), stack.another_gateway(complete=AT_ONCE).raw
    stack.proxy.on(is_a_delete, vendor_error("oss", 500, "InternalError"))
    request = in_http_1_0(raw, f"/{bucket}?delete", body, {"Content-MD5": content_md5(body)})
    assert len(ElementTree.fromstring(exchange(raw, request).body)) == 1000


@pytest.mark.parametrize(
    ("agent", "complete", "is_early"),
    [(CPP, {}, True), (JAVA, {}, False), (CPP, {"hold_seconds": 10}, False)],
)
def test_only_the_cpp_sdk_has_a_short_hold_unless_the_file_gives_one(
    stack, upload, agent, complete, is_early
):
    stack.emulator.merge_seconds = 2
    reply = stack.another_gateway(complete=complete).raw.request(
        "POST", upload.target, upload.xml, agent
    )
    assert reply.text_of("ETag")
    assert reply.headers["X-Accel-Buffering"] == ("no" if is_early else None)


@pytest.mark.on("oss", "jss")  # in one call, and key by key
def test_s3cmd_notices_a_bulk_delete_that_is_refused_after_the_200(stack, upload, tmp_path):
    stack.proxy.on(is_a_delete, vendor_error(stack.dialect, 403, "AccessDenied"))
    config = snippet("s3cmd", stack.another_gateway(complete=AT_ONCE).url) + "max_retries = 0\n"
    s3cmd = Tool(tmp_path, "s3cmd", config={".s3cfg": config})
    status, output, _ = s3cmd.attempt("del", "-r", "--force", f"s3://{upload.object['Bucket']}")
    assert (status != 0, output, state(upload)) == (True, "", OLD)
    assert any(map(is_a_delete, stack.proxy.seen))


def is_a_delete(exchange):
    return "?delete" in exchange.target or exchange.method == "DELETE"


@pytest.mark.on("jss")
def test_a_keys_error_fails_the_whole_delete_only_for_a_listed_client(stack, raw, bucket, upload):
    def delete(raw, agent):
        stated = {"Content-MD5": content_md5(BATCH), "Content-Type": "application/xml"}
        return raw.request("POST", f"/{bucket}?delete", BATCH, stated | agent)

    slow = stack.another_gateway(complete=AT_ONCE).raw
    stack.proxy.on(is_a_delete, vendor_error("jss", 403, "AccessDenied"))
    for reply in (delete(raw, JAVA), delete(slow, {}), delete(slow, MINIO)):
        assert (reply.outcome, reply.text_of("Key")) == ((200, "AccessDenied"), "k")
    reply = delete(raw, RUBY)
    assert (reply.outcome, reply.text_of("Key")) == ((403, "AccessDenied"), "k")
    with pytest.raises(IncompleteRead):
        delete(slow, RUBY)
    stack.proxy.reset()
    assert delete(slow, RUBY).outcome == (200, None)


@pytest.fixture
def hasten(monkeypatch):
    """Shortens object_store's hold, which a setting cannot do without ending its retries."""

    def with_habits(**changes):
        quick = replace(habits._BY_USER_AGENT["object_store/"], hold_seconds=1.5, **changes)
        monkeypatch.setitem(habits._BY_USER_AGENT, "object_store/", quick)

    return with_habits


def complete_as_object_store(raw, upload):
    return start(raw, "POST", upload.target, upload.xml, OBJECT_STORE).getresponse()


def test_object_store_is_told_to_retry_and_its_retry_joins_the_merge(stack, raw, upload, hasten):
    hasten()
    told, hold = told_to_retry(), Hold(stack, is_complete)
    first = complete_as_object_store(raw, upload)
    assert Answer(first.status, first.headers, first.read()).outcome == (503, "SlowDown")
    hold.release()
    wait_until(lambda: complete_as_object_store(raw, upload).status == 200)
    await_idle()
    assert (state(upload), completes_sent(stack)) == (NEW, 1)
    assert told_to_retry() > told


def told_to_retry():
    return sample_here("s3gateway_completes_total", outcome="told_to_retry")


def test_nothing_is_sent_again_for_a_client_that_was_told_to_retry(stack, raw, upload, hasten):
    hasten()
    hold = Hold(stack, is_complete, drop_request)
    first = complete_as_object_store(raw, upload)  # its connection stays open
    assert first.status == 503
    hold.release()
    await_idle()
    assert (state(upload), completes_sent(stack)) == (OLD, 1)


@pytest.mark.parametrize(
    ("changes", "backend", "complete"),
    [
        pytest.param({"retry_seconds": 1}, {}, {}, id="its retries would soon run out"),
        pytest.param({}, {"records": {"enabled": False}}, {}, id="a repeat could find no result"),
        pytest.param({}, {}, QUICK, id="the file gives a hold"),
    ],
)
def test_otherwise_it_is_kept_alive(stack, upload, hasten, changes, backend, complete):
    hasten(**changes)
    hold = Hold(stack, is_complete)
    reply = complete_as_object_store(stack.another_gateway(backend, complete=complete).raw, upload)
    hold.release()
    assert Answer(reply.status, reply.headers, reply.read()).outcome == (200, None)
    assert state(upload) == NEW


@pytest.mark.on(*CLOUDS)
@pytest.mark.quick_on("cos")
def test_so_is_a_repeat_on_another_replica_which_cannot_know_the_merges_age(stack, upload, hasten):
    hasten()
    stack.emulator.merge_seconds = 6
    first, second = stack.gateway.raw, stack.another_gateway().raw
    assert complete_as_object_store(first, upload).status == 503
    reply = complete_as_object_store(second, upload)
    assert Answer(reply.status, reply.headers, reply.read()).outcome == (200, None)
