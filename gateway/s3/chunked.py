"""The aws-chunked decoder: framed bytes in, payload out."""

import re
from collections.abc import Callable
from hashlib import sha256

from gateway.s3 import limits
from gateway.s3.errors import S3Error
from gateway.s3.model import Buffer
from gateway.s3.sigv4 import ChunkChain

_CHUNK_HEADER = re.compile(rb"([0-9A-Fa-f]{1,16})(?:;chunk-signature=([0-9A-Fa-f]{64}))?\r\n")
_TRAILER_SIGNATURE = "x-amz-trailer-signature"
_CHUNKS_PER_PORTION = 256


class ChunkPortions:
    """Finds where to cut a raw body so that no portion holds many chunks to decode.

    It only hops from header to header, and leaves all judgement to the decoder. It stops at the
    first line that is no header, which in a body without framing is the very first.
    """

    __slots__ = ("_header", "_is_framed", "_to_skip")

    def __init__(self) -> None:
        self._is_framed = True
        self._header = b""  # the start of one that the last read cut through
        self._to_skip = 0

    def end_of_next(self, data: bytes, start: int) -> int:
        if not self._is_framed:
            return len(data)
        offset = start + self._to_skip
        for _ in range(_CHUNKS_PER_PORTION):
            if offset >= len(data):
                break
            end = data.find(b"\n", offset, offset + limits.CHUNK_HEADER_BYTES) + 1
            line = self._header + data[offset : end or offset + limits.CHUNK_HEADER_BYTES]
            if header := _CHUNK_HEADER.fullmatch(line):
                self._header, offset = b"", end + int(header[1], 16) + len(b"\r\n")
            else:
                self._is_framed = not end and len(line) < limits.CHUNK_HEADER_BYTES
                self._header, offset = line, len(data)
        self._to_skip = max(offset - len(data), 0)
        return min(offset, len(data))


# Not a bound method, with which a decoder would form a cycle.
_LineReader = Callable[["ChunkedDecoder", bytes], None]


class ChunkedDecoder:
    """Payload is released before its signature is checked: trust it only after `finish`."""

    def __init__(self, chain: ChunkChain | None, trailer_name: str | None) -> None:
        self._chain = chain
        self._trailer_name = trailer_name
        self._on_line: _LineReader | None = ChunkedDecoder._start_chunk  # None in the trailer
        self._pending = b""
        self._remaining = 0
        self._signature = ""
        self._hash = sha256()

    def feed(self, data: bytes) -> list[Buffer]:
        payload: list[Buffer] = []
        offset = 0
        while offset < len(data):
            if self._remaining:
                piece = memoryview(data)[offset : offset + self._remaining]
                if self._chain:
                    self._hash.update(piece)
                payload.append(piece)
                self._remaining -= len(piece)
                offset += len(piece)
            elif self._on_line:
                offset = self._read_line(data, offset, self._on_line)
            else:
                self._pending += data[offset : offset + limits.TRAILER_BYTES + 1]
                if len(self._pending) > limits.TRAILER_BYTES:
                    raise S3Error("MalformedTrailerError", "The trailer is too large.")
                break
        return payload

    def finish(self) -> str | None:
        """Checks that the stream is whole, and returns the announced trailer's value."""
        if self._on_line:
            raise S3Error("IncompleteBody", "The body ended before its final chunk.")
        fields = self._trailer_fields()
        name = self._trailer_name
        expected = {name, _TRAILER_SIGNATURE} if self._chain else {name}
        if fields.keys() != (expected if name else set()):
            raise S3Error("MalformedTrailerError")
        if name is None:
            return None
        signed_text = f"{name}:{fields[name]}\n".encode("latin-1")
        if self._chain and not self._chain.trailer_matches(signed_text, fields[_TRAILER_SIGNATURE]):
            raise S3Error("SignatureDoesNotMatch", "The trailer's signature does not match.")
        return fields[name]

    def _read_line(self, data: bytes, offset: int, on_line: _LineReader) -> int:
        room = limits.CHUNK_HEADER_BYTES - len(self._pending)
        end = data.find(b"\n", offset, offset + room) + 1
        if end:
            line, self._pending = self._pending + data[offset:end], b""
            on_line(self, line)
            return end
        if len(data) - offset >= room:
            raise S3Error("InvalidRequest", "A chunk header is too long.")
        self._pending += data[offset:]
        return len(data)

    def _start_chunk(self, line: bytes) -> None:
        header = _CHUNK_HEADER.fullmatch(line)
        if not header or bool(header[2]) != bool(self._chain):
            raise S3Error("InvalidRequest", "A chunk header does not fit the streaming mode.")
        self._remaining = int(header[1], 16)
        self._signature = (header[2] or b"").decode()
        if self._remaining:
            self._on_line = ChunkedDecoder._end_chunk
        else:
            self._check_signature()
            self._on_line = None

    def _end_chunk(self, line: bytes) -> None:
        if line != b"\r\n":
            raise S3Error("IncompleteBody", "A chunk is longer than its header says.")
        self._check_signature()
        self._on_line = ChunkedDecoder._start_chunk

    def _check_signature(self) -> None:
        if self._chain:
            if not self._chain.chunk_matches(self._hash.hexdigest(), self._signature):
                raise S3Error("SignatureDoesNotMatch", "A chunk's signature does not match.")
            self._hash = sha256()

    def _trailer_fields(self) -> dict[str, str]:
        # SDKs differ in the blank lines and line ends between trailer fields.
        lines = [line.strip() for line in self._pending.decode("latin-1").split("\n")]
        pairs = [line.partition(":") for line in lines if line]
        fields = {name.strip().lower(): value.strip() for name, _, value in pairs}
        if len(fields) != len(pairs):
            raise S3Error("MalformedTrailerError")
        return fields
