"""Time-outs of a pooled connection belong to one exchange."""

import asyncio

import pytest

from gateway.config.schema import BackendSettings
from gateway.dialects.faults import Fault, VendorError
from gateway.dialects.wire import SignedRequest
from gateway.upstream.body import StreamedBody
from gateway.upstream.pool import Pool
from tests.faults import wire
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
