"""What a transport does not tell about a large body that the vendor answers before its end.

A vendor that refuses a body may reply and close at once. The next write then fails, and the
transport closes with the reply unread in the socket. RFC 9112, 9.5 asks a client to read it.

No public call allows that, and under TLS only the transport can decrypt the reply. So this uses
two private methods that asyncio's and aiofastnet's transports share: `_force_close` and
`_read_ready`. Where these names change, such a refusal counts as a broken connection.
"""

import asyncio
import termios
from contextlib import suppress
from typing import Any

from gateway.transports import bytes_in_kernel


class Outflow:
    """Watches a transport during one exchange. It must be stopped."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport = transport
        self.has_failed = False  # asyncio's TLS layer learns of it only later
        self._lowest = _lowest_layer(transport)
        if self._lowest:
            self._lowest._force_close = self._read_and_close

    def stop(self) -> None:
        if self._lowest:
            vars(self._lowest).pop("_force_close", None)

    def is_delivered(self) -> bool:
        """Whether the peer has acknowledged all that was written. Its reply does that."""
        return not (
            self.has_failed
            or self._transport.get_write_buffer_size()
            or (self._lowest and self._lowest.get_write_buffer_size())
            or bytes_in_kernel(self._transport, termios.TIOCOUTQ)
        )

    def _read_and_close(self, error: BaseException | None) -> None:
        self.stop()  # the read may come here again
        try:
            # Never read an empty socket: the failed write has used up the error, so the reset
            # would look like the proper end of a reply. One read holds any error document.
            if isinstance(error, ConnectionError):
                self.has_failed = True
                if self._lowest.is_reading() and bytes_in_kernel(self._lowest, termios.FIONREAD):
                    self._lowest._read_ready()
        finally:
            self._lowest._force_close(error)


def _lowest_layer(transport: asyncio.Transport) -> Any:
    """The transport that reads the socket, or None. TLS may be a layer above it."""
    loop: Any = asyncio.get_running_loop()
    with suppress(AttributeError, KeyError, ValueError):
        reader, _ = loop._selector.get_key(transport.get_extra_info("socket").fileno()).data
        lowest = reader._callback.__self__
        if all(hasattr(lowest, name) for name in ("__dict__", "_force_close", "_read_ready")):
            return lowest
    return None
