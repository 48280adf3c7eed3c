"""A forward proxy that only tunnels, and a TLS front for a vendor. Both stay on loopback."""

import asyncio
import base64
import ssl
from contextlib import asynccontextmanager, suppress
from urllib.parse import quote

import trustme

from gateway.server.lifecycle import address_of
from tests.support.stack import listen

USER, PASSWORD = "gateway", "proxy-secret@/:%é"


def proxy_url(address, password=PASSWORD):
    return f"http://{USER}:{quote(password, safe='')}@{address}"


class Authority:
    def __init__(self, folder):
        self._ca = trustme.CA()
        self.file = str(folder / "authority.pem")
        self._ca.cert_pem.write_to_path(self.file)

    def context_for(self, *names):
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        self._ca.issue_cert(*names).configure_cert(context)
        return context


async def _pipe(reader, writer):
    with suppress(OSError):
        while data := await reader.read(65536):
            writer.write(data)
            await writer.drain()
    writer.close()


async def _relay(reader, writer, address):
    host, _, port = address.rpartition(":")
    assert host == "127.0.0.1", address
    far_reader, far_writer = await asyncio.open_connection(host, int(port))
    await asyncio.gather(_pipe(reader, far_writer), _pipe(far_reader, writer))


def _serve(lab, handle, tls=None):
    async def quietly(reader, writer):
        with suppress(asyncio.CancelledError, asyncio.IncompleteReadError, OSError):
            await handle(reader, writer)
        writer.close()

    @asynccontextmanager
    async def serving():
        server = await asyncio.start_server(quietly, sock=listener, ssl=tls)
        yield
        server.close()

    listener = listen()
    lab.loop.enter(serving())
    return str(address_of(listener))


def tls_front(lab, address, context):
    """The address at which `address` can be reached by TLS."""
    return _serve(lab, lambda reader, writer: _relay(reader, writer, address), context)


class TunnelProxy:
    def __init__(self, lab):
        self.asked = []  # each CONNECT's target
        self.names = {}  # what it resolves: target to loopback address
        self.answer = None  # sent in place of opening a tunnel; empty for silence
        self.address = _serve(lab, self._handle)
        self.url = proxy_url(self.address)

    async def _handle(self, reader, writer):
        lines = (await reader.readuntil(b"\r\n\r\n")).decode().split("\r\n")
        method, target, _ = lines[0].split()
        self.asked.append(target)
        login = base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode()
        if self.answer is not None:
            writer.write(self.answer)
            await reader.read()
        elif method != "CONNECT" or f"Host: {target}" not in lines:
            writer.write(b"HTTP/1.1 400 Bad Request\r\n\r\n")
        elif f"Proxy-Authorization: Basic {login}" not in lines:
            writer.write(b"HTTP/1.1 407 Proxy Authentication Required\r\n\r\n")
        else:
            writer.write(b"HTTP/1.1 200 Connection established\r\n\r\n")
            await _relay(reader, writer, self.names.get(target, target))
