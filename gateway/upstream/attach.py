"""Puts a transport on an open socket: aiofastnet's, or asyncio's where that cannot be loaded.

aiofastnet costs less CPU, but it depends on internals of Python and OpenSSL that may change.
"""

import asyncio
import logging
import socket
import ssl
from collections.abc import Callable

from gateway import logs
from gateway.transports import enlarge_reads
from gateway.upstream.connection import Connection

_import_failure = ""
try:
    import aiofastnet
except Exception as error:
    _import_failure = f"{type(error).__name__}: {error}"


def log_fallback() -> None:
    if _import_failure:
        logs.warning("aiofastnet_unavailable", cause=_import_failure, using="asyncio")


async def attach(
    opened: socket.socket,
    make: Callable[[], Connection],
    context: ssl.SSLContext | None,
    server_name: str | None,
) -> Connection:
    loop = asyncio.get_running_loop()
    if _import_failure:
        transport, connection = await loop.create_connection(
            make, sock=opened, ssl=context, server_hostname=server_name
        )
        enlarge_reads(transport)
    else:
        _, connection = await aiofastnet.create_connection(
            loop, make, sock=opened, ssl=context, server_hostname=server_name
        )
    return connection


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Two harmless errors that a peer can cause would pass for bugs in the gateway.

    When it closes during the handshake, aiofastnet raises the error, and also logs its bare class.
    When it resets just as TLS resumes writing, asyncio closes the socket twice.
    """
    logged: object = record.exc_info and record.exc_info[1]
    if isinstance(logged, AttributeError) and logged.obj is None and logged.name == "close":
        return "_call_connection_lost" not in record.getMessage()
    return logged is not ConnectionResetError


logging.getLogger("asyncio").addFilter(_is_worth_logging)
