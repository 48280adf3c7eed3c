"""Just enough HTTP to send a request as bytes and to follow its reply."""

import asyncio

import httptools


def head_of(first_line, headers):
    lines = [first_line, *(f"{name}: {value}" for name, value in headers.items()), "", ""]
    return "\r\n".join(lines).encode()


class Reply:
    """`ended` tells whether all of it came."""

    def __init__(self, method, on_data):
        self.status, self.headers, self.body = 0, {}, b""
        self.ended = asyncio.get_running_loop().create_future()
        self._method, self._on_data, self._chunks = method, on_data, []
        self._parser = httptools.HttpResponseParser(self)

    def feed(self, data):
        if self._on_data:
            self._on_data(data)
        self._parser.feed_data(data)

    def end(self, *, is_whole):
        if not self.ended.done():
            self.body = b"".join(self._chunks)
            self.ended.set_result(is_whole)

    def on_header(self, name, value):
        self.headers[name.decode().lower()] = value.decode()

    def on_headers_complete(self):
        self.status = self._parser.get_status_code()
        if self._method == "HEAD":
            self.end(is_whole=True)

    def on_body(self, chunk):
        self._chunks.append(chunk)

    def on_message_complete(self):
        self.end(is_whole=True)


class Connection(asyncio.Protocol):
    def __init__(self):
        self.transport = self._reply = None

    def send(self, method, data, on_data=None):
        self._reply = Reply(method, on_data)
        if self.transport.is_closing():
            self._reply.end(is_whole=False)
        else:
            self.transport.write(data)
        return self._reply

    def connection_made(self, transport):
        self.transport = transport

    def data_received(self, data):
        self._reply.feed(data)

    def connection_lost(self, error):
        if self._reply:
            self._reply.end(is_whole=False)
