"""Replies under TLS arrive whole, and only from the right certificate."""

import asyncio
import datetime
import os
import ssl
from contextlib import asynccontextmanager, suppress

import pytest
import trustme

from gateway.config.schema import BackendSettings
from gateway.dialects.faults import Fault, VendorError
from gateway.dialects.wire import SignedRequest
from gateway.server.lifecycle import address_of
from gateway.upstream.pool import Pool
from tests.faults import wire
from tests.support.stack import backend_settings, listen


def tls_vendor(lab, tmp_path, handle, name="oss.test", **cert):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert(name, **cert).configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    listener = listen()

    @asynccontextmanager
    async def serving():
        async def quiet(reader, writer):
            with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
                await handle(reader, writer)

        async with await asyncio.start_server(quiet, sock=listener, ssl=context):
            yield

    lab.loop.enter(serving())
    tls = {"endpoint": "https://oss.test", "ca_file": str(tmp_path / "ca.pem")}
    return backend_settings("oss", str(address_of(listener)), **tls)


def over_tls(lab, tmp_path, handle, use, name="oss.test", **cert):
    settings = tls_vendor(lab, tmp_path, handle, name, **cert)

    async def run():
        pool = Pool(BackendSettings.model_validate(settings), "https")
        try:
            async with asyncio.timeout(40):
                return await use(pool)
        finally:
            await pool.close()

    return lab.loop.run(run())


@pytest.mark.parametrize("ending", ["stay", "close_notify", "fin"])
def test_a_slow_reader_under_tls_gets_every_byte(lab, tmp_path, ending):
    data = os.urandom(3_000_000)

    async def handle(reader, writer):
        while request := await reader.readuntil(b"\r\n\r\n"):
            size = int(request.split()[1][1:])
            writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % size + data[:size])
            if ending == "close_notify":
                writer.close()
                break
            if ending == "fin":
                below = writer.transport._ssl_protocol._transport
                while writer.transport.get_write_buffer_size():
                    await asyncio.sleep(0.01)
                below.write_eof()
                await wire.never()

    async def use(pool):
        for size in (1, 262_100, 262_144, 262_145, 300_000, 524_289, 800_000, 1_048_577, 3_000_000):
            get = SignedRequest("GET", f"/{size}", {"host": "oss.test"})
            response, body = await pool.exchange(get, b"", 5), b""
            await asyncio.sleep(0.05)
            while piece := await response.read():
                body += piece
                await asyncio.sleep(0.02)
            response.release()
            assert body == data[:size]

    over_tls(lab, tmp_path, handle, use)


PAST = {"not_before": datetime.datetime(2020, 1, 1), "not_after": datetime.datetime(2021, 1, 1)}


@pytest.mark.parametrize(
    ("host", "name", "cert", "is_good"),
    [
        ("oss.test", "oss.test", PAST, False),
        ("127.0.0.1:1", "127.0.0.1", {}, True),
        ("127.0.0.1:1", "127.0.0.2", {}, False),
        ("127.0.0.1:1", "oss.test", {}, False),
        ("[::1]:1", "::1", {}, True),
        ("a.b.oss.test", "*.oss.test", {}, False),
    ],
)
def test_a_certificate_must_be_current_and_name_the_host(lab, tmp_path, host, name, cert, is_good):
    async def handle(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.1 204 No Content\r\n\r\n")
        writer.close()

    async def use(pool):
        try:
            (await pool.exchange(SignedRequest("GET", "/", {"host": host}), b"", 5)).release()
        except VendorError as error:
            assert error.fault is Fault.TLS
            return False
        return True

    assert over_tls(lab, tmp_path, handle, use, name, **cert) is is_good
