"""An object's body on its way from the vendor."""

from collections.abc import Callable

from gateway.admission.memory import current_allowance
from gateway.dialects.faults import Fault, VendorError, bad_reply, fault_error
from gateway.dialects.header_map import content_range
from gateway.s3.conditions import Span
from gateway.s3.limits import KIB
from gateway.s3.model import ObjectInfo
from gateway.upstream.response import Response

_TINY_BYTES = 8 * KIB  # within what every request is charged


class Download:
    """The whole body, or `span` of it."""

    def __init__(self, response: Response, info: ObjectInfo, on_error: Callable[..., None]) -> None:
        self.info = info
        sent = content_range(response)
        self.span = sent[0] if sent else Span(0, info.size)
        self._position, self._end = self.span
        self._response = response
        self._on_error = on_error
        is_tiny = response.has_ended and self.span.size <= _TINY_BYTES
        self._memory = memory = None if is_tiny else current_allowance.get()
        if memory:
            if memory.is_read:  # its bytes are arriving already
                memory.reserve_download(self.span.size)
            response.fit_receive_buffer(memory)

    def narrow(self, span: Span) -> None:
        """For a vendor that sent more than was asked."""
        if span.start < self.span.start or span.stop > self.span.stop:
            raise bad_reply("the vendor sent another range than was asked for")
        self.span = span

    async def read(self) -> bytes:
        """The next bytes, or none at the end. A body of another length is an error."""
        start, stop = self.span
        while self._position < stop:
            try:
                if not (data := await self._response.read()):
                    raise fault_error(Fault.CUT, "the body ended early")
                if self._position + len(data) >= self._end:
                    await self._check_ends_with(data)
            except VendorError as error:
                self._on_error("GetObject", error)
                raise
            offset, self._position = self._position, self._position + len(data)
            if self._memory:
                self._response.fit_receive_buffer(self._memory)
            if data := data[max(start - offset, 0) : stop - offset]:
                return data
        return b""

    def close(self) -> None:
        self._response.release()

    async def _check_ends_with(self, data: bytes) -> None:
        """Before the last bytes leave. If more follow, the body is not what its head says."""
        response = self._response
        if self._position + len(data) > self._end or await response.read() or response.has_surplus:
            raise bad_reply("an object's body is longer than its head says")
