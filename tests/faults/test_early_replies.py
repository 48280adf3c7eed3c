"""A vendor that answers before it has the whole body, and may close at once."""

import threading

import pytest

from gateway.config.schema import BackendSettings
from gateway.dialects.faults import Outcome, VendorError
from gateway.dialects.wire import Call
from gateway.store.backend.bucket import Backend
from gateway.upstream.dialer import Dialer
from tests.faults import blocking
from tests.support.proxy import vendor_error_body
from tests.support.uploads import MIB

pytestmark = pytest.mark.usefixtures("transports")
schemes = pytest.mark.parametrize("scheme", ["http", "https"])

REQUEST_ID = "x-oss-request-id: 1"
DENIED = blocking.reply(403, vendor_error_body("oss", "AccessDenied"), REQUEST_ID)
STORED = blocking.reply(200, b"", REQUEST_ID, f'ETag: "{"0" * 32}"')
DELETED = blocking.reply(200, b"<DeleteResult/>", REQUEST_ID)


def answering_early(early, after_bytes):
    def handle(connection):
        while (size := blocking.read_head(connection)[1]) < after_bytes:
            blocking.read(connection, size)
            missing = vendor_error_body("oss", "NoSuchKey")
            connection.sendall(blocking.reply(404, missing, REQUEST_ID, "Connection: close"))
        blocking.read(connection, after_bytes)
        connection.sendall(early)

    return handle


def call_upstream(lab, settings, use):
    async def run():
        upstream = Backend("early", BackendSettings.model_validate(settings), 60).upstream
        try:
            with pytest.raises(VendorError) as raised:
                await use(upstream)
            return raised.value
        finally:
            await upstream.close()

    return lab.loop.run(run())


def put(body=b""):
    return Call("PutObject", "PUT", lambda reply: None, "photos", "k", body=body)


@schemes
@pytest.mark.parametrize("kind", ["held", "streamed", "part"])
def test_the_client_gets_a_refusal_that_came_in_the_middle_of_its_body(lab, caplog, scheme, kind):
    vendor = lab.vendor("oss")
    direct = lab.gateway(vendor)
    bucket = direct.new_bucket()
    target = f"/{bucket}/k"
    if kind == "part":
        upload = direct.s3.create_multipart_upload(Bucket=bucket, Key="k")["UploadId"]
        target += f"?partNumber=1&uploadId={upload}"
    backend = blocking.backend(lab, answering_early(DENIED, 300_000), scheme)
    limits = {"held_put_bytes": 0} if kind == "streamed" else {}
    raw, body = lab.gateway({"oss": backend}, limits=limits).raw, bytes(8 * MIB)
    outcomes = [raw.request("PUT", target, body).outcome for _ in range(5)]
    assert outcomes == [(403, "AccessDenied")] * 5
    assert not caplog.records


@schemes
def test_a_refusal_in_the_middle_of_a_large_document_is_read(lab, scheme):
    backend = blocking.backend(lab, answering_early(DENIED, 100_000), scheme, attempts=1)
    for _ in range(10):
        error = call_upstream(lab, backend, lambda upstream: upstream.run(put(bytes(6 * MIB))))
        assert error.code == "AccessDenied"


@schemes
@pytest.mark.parametrize("closes", [True, False])
def test_a_success_in_the_middle_of_a_large_document_is_not_believed(lab, scheme, closes):
    """The transport takes such a body whole, long before it has left."""
    is_over = threading.Event()

    def handle(connection):
        answering_early(DELETED, 100_000)(connection)
        if not closes:
            is_over.wait(30)

    keys = "".join(f"<Object><Key>{number:0900}</Key></Object>" for number in range(1000))
    backend = blocking.backend(lab, handle, scheme, attempts=1)
    call = put(f"<Delete>{keys}</Delete>".encode())
    error = call_upstream(lab, backend, lambda upstream: upstream.run(call))
    is_over.set()
    assert (error.code, error.outcome) == ("InternalError", Outcome.OPEN)


NO_LENGTH = b"HTTP/1.1 403 X\r\n\r\n" + vendor_error_body("oss", "AccessDenied")
ANSWERS = {
    "a refusal": (DENIED, "AccessDenied"),
    "a success": (STORED, "InternalError"),
    "nothing": (b"", "ServiceUnavailable"),
    "half a refusal": (DENIED[:-20], "ServiceUnavailable"),
    "a body that may be cut": (NO_LENGTH, "ServiceUnavailable"),
}


@schemes
@pytest.mark.parametrize("later_chunks", [1, 20])
@pytest.mark.parametrize("answer", ANSWERS)
def test_what_arrived_before_a_failed_write_is_read(
    lab, monkeypatch, caplog, scheme, answer, later_chunks
):
    (sent, code), loop_is_blocked = ANSWERS[answer], threading.Event()
    connections, connect = [], Dialer.connect

    async def recorded(*arguments):
        connections.append(await connect(*arguments))
        return connections[-1]

    def handle(connection):
        blocking.read_head(connection)
        blocking.read(connection, 1000)
        loop_is_blocked.wait(30)
        connection.sendall(sent)
        blocking.reset(connection)

    async def chunks():
        yield bytes(1000)
        # The reply and the reset arrive while the loop cannot read, so a write meets them first.
        loop_is_blocked.set()
        blocking.await_hang_up(connections[0].transport.get_extra_info("socket"))
        for _ in range(later_chunks):
            yield bytes(1000)

    monkeypatch.setattr(Dialer, "connect", recorded)
    backend, size = blocking.backend(lab, handle, scheme), 1000 * (1 + later_chunks)
    error = call_upstream(lab, backend, lambda upstream: upstream.stream(put(), chunks(), size))
    assert error.code == code
    if code == "ServiceUnavailable" and later_chunks > 1:
        assert error.outcome is Outcome.NOT_SENT
    assert not caplog.records
