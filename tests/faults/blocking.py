"""A stand-in for a vendor in threads of its own, so that it acts while the gateway's loop runs."""

import select
import socket
import struct
import threading
from contextlib import asynccontextmanager, suppress

from tests.faults.wire import PIECE
from tests.support.stack import backend_settings
from tests.support.tunnels import Authority


def serve(lab, handle):
    """The address at which `handle(socket)` takes each connection, which is then closed."""
    listener = socket.create_server(("127.0.0.1", 0))
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, PIECE)

    def take(connection):
        with connection, suppress(OSError, EOFError):
            connection.settimeout(30)
            # A close with unread bytes drops what Nagle's algorithm still holds back.
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            handle(connection)

    def accept():
        with listener, suppress(OSError):
            while True:
                threading.Thread(target=take, args=[listener.accept()[0]], daemon=True).start()

    @asynccontextmanager
    async def serving():
        threading.Thread(target=accept, daemon=True).start()
        yield
        listener.shutdown(socket.SHUT_RDWR)

    address = "{}:{}".format(*listener.getsockname())
    lab.loop.enter(serving())
    return address


def backend(lab, handle, scheme="http", **more):
    """Settings for an OSS backend whose connections go to `handle`, past any TLS handshake."""
    if scheme == "http":
        return backend_settings("oss", serve(lab, handle), **more)
    authority = Authority(lab.folder)
    context = authority.context_for("oss.test", "*.oss.test", "*.oss.gateway.test")

    def under_tls(connection):
        with context.wrap_socket(connection, server_side=True) as wrapped:
            handle(wrapped)

    tls = {"endpoint": "https://oss.gateway.test", "ca_file": authority.file}
    return backend_settings("oss", serve(lab, under_tls), **tls, **more)


def read(connection, size):
    data = b""
    while len(data) < size:
        if not (piece := connection.recv(size - len(data))):
            raise EOFError
        data += piece
    return data


def read_head(connection):
    """A request's head, and the length of its body."""
    head = b""
    while not head.endswith(b"\r\n\r\n"):
        head += read(connection, 1)
    return head, int(head.lower().partition(b"content-length: ")[2].partition(b"\r")[0] or 0)


def reply(status, body=b"", *lines):
    head = [f"HTTP/1.1 {status} X", f"Content-Length: {len(body)}", *lines, "", ""]
    return "\r\n".join(head).encode() + body


def reset(connection):
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    connection.close()


def await_hang_up(connection):
    """Blocks until the peer has closed, and reads nothing."""
    poll = select.poll()
    poll.register(connection, select.POLLRDHUP)
    assert poll.poll(30_000)
