"""The HTTP client: where replies end, time-outs, and when a connection is used again."""

import asyncio
import errno
import secrets
from contextlib import suppress

import pytest

from gateway.config.schema import BackendSettings
from gateway.dialects.faults import Fault, VendorError
from gateway.dialects.wire import SignedRequest
from gateway.upstream.body import StreamedBody
from gateway.upstream.pool import Pool
from tests.faults import wire
from tests.support.process import sample_here
from tests.support.stack import backend_settings

GET = SignedRequest("GET", "/", {"host": "oss.test"})
POST = SignedRequest("POST", "/", {"host": "oss.test", "content-length": "1"})


def with_pool(lab, handle, use):
    settings = BackendSettings.model_validate(backend_settings("oss", wire.serve(lab, handle)))

    async def run():
        pool = Pool(settings, "http")
        try:
            async with asyncio.timeout(30):
                return await use(pool)
        finally:
            await pool.close()

    return lab.loop.run(run())


def head(length):
    return b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % length


def test_a_reply_whose_end_paused_the_connection_leaves_no_timer_behind(lab):
    sizes = 400_000, 124_000, 1000  # only the last piece fills the buffer

    async def handle(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(head(sum(sizes)))
        for size in sizes:
            writer.write(bytes(size))
            await asyncio.sleep(0.1)
        await reader.readuntil(b"\r\n\r\n")
        await asyncio.sleep(2.5)
        writer.write(head(2) + b"ok")
        await wire.never()

    async def use(pool):
        download = await pool.exchange(GET, b"", 2)
        await asyncio.sleep(0.8)
        assert len(await download.read_all()) == sum(sizes)
        download.release()
        slow = await pool.exchange(GET, b"", 20)
        body = await slow.read_all()
        slow.release()
        return body

    assert with_pool(lab, handle, use) == b"ok"


@pytest.mark.parametrize("streamed", [False, True])
def test_silence_after_an_interim_reply_still_times_out(lab, streamed):
    async def handle(reader, writer):
        await reader.readuntil(b"\r\n\r\nx")
        writer.write(b"HTTP/1.1 102 Processing\r\n\r\n")
        await wire.never()

    async def one_byte():
        yield b"x"

    body = StreamedBody(one_byte(), 1, 60, awaits_reply=False) if streamed else b"x"
    with pytest.raises(VendorError) as raised:
        with_pool(lab, handle, lambda pool: pool.exchange(POST, body, 0.5))
    assert raised.value.fault is Fault.TIMEOUT


def test_what_a_connection_said_while_idle_answers_nothing(lab):
    async def handle(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(head(5) + b"asked")
        await asyncio.sleep(0.2)
        writer.write(head(7) + b"unasked")
        await wire.never()

    async def use(pool):
        bodies = []
        for _ in range(2):
            response = await pool.exchange(GET, b"", 20)
            bodies.append(await response.read_all())
            response.release()
            await asyncio.sleep(0.6)
        return bodies

    assert with_pool(lab, handle, use) == [b"asked", b"asked"]


CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
# What the vendor sends before it closes, and the body that is read; None for a fault.
REPLIES = {
    "a stated length": (head(5) + b"whole", b"whole"),
    "too few bytes": (head(6) + b"whole", None),
    "too many bytes": (head(5) + b"whole and more", b"whole"),
    "a second reply": (head(5) + b"whole" + head(5) + b"other", b"whole"),
    "chunks and a trailer": (CHUNKED + b"2\r\nwh\r\n3\r\nole\r\n0\r\nA: b\r\n\r\n", b"whole"),
    "no last chunk": (CHUNKED + b"5\r\nwhole\r\n", None),
    "a broken chunk": (CHUNKED + b"2\r\nwhole\r\n0\r\n\r\n", None),
    "no length": (b"HTTP/1.1 200 OK\r\n\r\nwhole", b"whole"),
    "an interim reply": (b"HTTP/1.1 100 Continue\r\nA: b\r\n\r\n" + head(5) + b"whole", b"whole"),
    "two lengths": (head(5)[:-2] + b"Content-Length: 2\r\n\r\nwhole", None),
    "a length and chunks": (CHUNKED[:-2] + b"Content-Length: 2\r\n\r\n0\r\n\r\n", None),
    "half a head": (head(5)[:-3], None),
    "not HTTP": (b"SSH-2.0-OpenSSH\r\n", None),
}


@pytest.mark.parametrize("step", [1000, 3])
@pytest.mark.parametrize("name", REPLIES)
def test_a_body_is_whole_or_a_fault_however_it_arrives(lab, name, step):
    sent, expected = REPLIES[name]

    async def handle(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        for start in range(0, len(sent), step):
            writer.write(sent[start : start + step])
            await asyncio.sleep(0.001)
        writer.close()

    async def use(pool):
        try:
            response = await pool.exchange(GET, b"", 20)
            try:
                assert "a" not in response.headers
                return await response.read_all()
            finally:
                response.release()
        except VendorError as error:
            assert error.fault is Fault.CUT
            return None

    assert with_pool(lab, handle, use) == expected


def test_a_connection_is_used_again_only_after_a_whole_reply(lab):
    served = []

    async def handle(reader, writer):
        served.append(0)
        with suppress(asyncio.IncompleteReadError, OSError):
            while request := await reader.readuntil(b"\r\n\r\n"):
                served[-1] += 1
                writer.write(
                    head(9) + {b"H": b"", b"G": b"unread", b"D": b"all of it"}[request[:1]]
                )

    async def use(pool):
        for method in ("HEAD", "DELETE", "GET", "DELETE"):
            (await pool.exchange(GET._replace(method=method), b"", 20)).release()

    with_pool(lab, handle, use)
    assert served == [3, 1]


@pytest.mark.parametrize("value", ["a\r\nb: c", "a\nb", "a\rb", "a\0"])
def test_a_header_cannot_add_a_line(lab, value):
    request = GET._replace(headers=GET.headers | {"name": value})
    with pytest.raises(ValueError, match="line break"):
        with_pool(
            lab, lambda reader, writer: wire.never(), lambda pool: pool.exchange(request, b"", 1)
        )


@pytest.mark.parametrize("route", [{}, {"proxy": "http://127.0.0.1:9"}])
def test_the_gateways_own_lack_of_memory_is_not_the_vendors_fault(lab, monkeypatch, route):
    async def short(*_, **__):
        raise OSError(errno.ENOMEM, "Cannot allocate memory")

    monkeypatch.setattr("aiohappyeyeballs.start_connection", short)
    name = secrets.token_hex(4)
    gateway = lab.gateway({name: lab.vendor("oss").backend(attempts=1, **route)})
    assert gateway.raw.request("GET", "/bucket/k").outcome == (503, "SlowDown")
    faults = sample_here("s3gateway_upstream_faults_total", backend=name)
    assert faults == 0
