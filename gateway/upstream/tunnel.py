"""Connections through an HTTP proxy.

Each is a CONNECT tunnel, even to a plain HTTP endpoint. A proxy that is handed requests may
tidy their paths, send a write twice, or answer with a page that passes for the vendor's.
"""

import asyncio
import base64
import re
import socket
from contextlib import suppress

from yarl import URL

from gateway.config.values import Address
from gateway.dialects.faults import Fault, VendorError
from gateway.s3.limits import KIB

_MAX_HEAD_BYTES = 32 * KIB
_STATUS_LINE = re.compile(rb"HTTP/1\.[01] ([0-9]{3})[ \r\n]")
_END_OF_HEAD = re.compile(rb"\r?\n\r?\n")
_WRONG_LOGIN = "wants another user name or password for"
_REFUSALS = {401: _WRONG_LOGIN, 407: _WRONG_LOGIN, 403: "does not allow"}


class ProxyError(VendorError):
    """No tunnel came about, so the vendor saw nothing."""

    def __init__(self, proxy: URL, what: str) -> None:
        message = "The gateway could not reach its backend through its proxy."
        cause = f"the proxy {proxy.host_subcomponent}:{proxy.port} {what}"
        super().__init__("ServiceUnavailable", message, fault=Fault.CONNECT, cause=cause)


async def open_tunnel(opened: socket.socket, proxy: URL, target: Address) -> None:
    loop, received = asyncio.get_running_loop(), b""
    with suppress(ConnectionError):
        await loop.sock_sendall(opened, _connect_request(proxy, target))
        while not _END_OF_HEAD.search(received) and len(received) <= _MAX_HEAD_BYTES:
            if not (more := await loop.sock_recv(opened, _MAX_HEAD_BYTES)):
                break
            received += more
    if fault := _fault_in(received, target):
        raise ProxyError(proxy, fault)


def _fault_in(answer: bytes, target: Address) -> str | None:
    if not (status_line := _STATUS_LINE.match(answer)):
        return "gave no HTTP answer"
    status = int(status_line[1])
    if not 200 <= status < 300:
        meaning = _REFUSALS.get(status, "did not open")
        return f"{meaning} a tunnel to {target} (status {status})"
    end = _END_OF_HEAD.search(answer)
    # A vendor never speaks first, so more bytes would be read as its reply.
    return None if end and end.end() == len(answer) else "gave a malformed answer"


def _connect_request(proxy: URL, target: Address) -> bytes:
    lines = [f"CONNECT {target} HTTP/1.1", f"Host: {target}"]
    if proxy.user or proxy.password:
        login = base64.b64encode(f"{proxy.user or ''}:{proxy.password or ''}".encode())
        lines.append(f"Proxy-Authorization: Basic {login.decode()}")
    return "\r\n".join([*lines, "", ""]).encode()
