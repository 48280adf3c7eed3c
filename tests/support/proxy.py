"""A relay between gateway and vendor that records requests and can spoil them."""

from contextlib import asynccontextmanager
from dataclasses import dataclass, field

import aiohttp
from aiohttp import web
from multidict import CIMultiDict
from yarl import URL

_PER_HOP = ("Connection", "Transfer-Encoding", "Keep-Alive")


@dataclass
class Exchange:
    """One request from the gateway. A rule answers it with the methods below."""

    proxy: "Proxy"
    request: web.BaseRequest
    method: str
    target: str
    headers: CIMultiDict
    body: bytes = b""

    @property
    def is_record(self):
        return "s3-gateway" in self.target

    @property
    def is_complete(self):
        return self.method == "POST" and "uploadId=" in self.target

    @property
    def is_data_put(self):
        return self.method == "PUT" and not self.is_record and self.target.partition("?")[0] != "/"

    @property
    def is_listing(self):
        return self.method == "GET" and ("max-keys=" in self.target or "maxKeys=" in self.target)

    async def forward(self):
        """The vendor's whole reply, not yet sent: return it, change it or drop it."""
        async with self._open() as reply:
            body = await reply.read()
        headers = _end_to_end(reply.headers)
        if self.method != "HEAD":
            headers.popall("Content-Length", None)
        return web.Response(status=reply.status, headers=headers, body=body)

    async def relay(self):
        """Passes the vendor's reply on as it arrives."""
        async with self._open() as reply:
            response = web.StreamResponse(status=reply.status, headers=_end_to_end(reply.headers))
            await response.prepare(self.request)
            async for data in reply.content.iter_any():
                await response.write(data)
        return response

    def cut(self):
        """Breaks the connection to the gateway with no answer."""
        if self.request.transport:
            self.request.transport.abort()
        return web.Response()

    async def cut_after(self, response, sent):
        """Promises all of `response`, sends `sent` bytes of its body and hangs up."""
        partial = web.StreamResponse(status=response.status, headers=response.headers)
        partial.content_length = len(response.body)
        await partial.prepare(self.request)
        await partial.write(response.body[:sent])
        self.request.transport.close()
        return partial

    def _open(self):
        return self.proxy.session.request(
            self.method,
            URL(f"http://{self.proxy.vendor_address}{self.target}", encoded=True),
            headers=_end_to_end(self.headers),
            data=self.body or None,
            allow_redirects=False,
        )


def _end_to_end(headers):
    headers = CIMultiDict(headers)
    for name in _PER_HOP:
        headers.popall(name, None)
    return headers


@dataclass
class Proxy:
    vendor_address: str
    seen: list = field(default_factory=list)
    rules: list = field(default_factory=list)
    session: aiohttp.ClientSession = None

    def on(self, matches, action, times=None):
        """`await action(exchange)` answers the next `times` requests that match, or all."""
        self.rules.append([matches, action, times])

    def reset(self):
        self.rules.clear()
        self.seen.clear()

    @asynccontextmanager
    async def serving(self, listener, ssl_context=None):
        self.session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0),
            auto_decompress=False,
            skip_auto_headers=("Content-Type", "Accept-Encoding"),
            max_headers=1024,
        )
        server = web.Server(self._handle, auto_decompress=False, access_log=None, max_headers=1024)
        runner = web.ServerRunner(server, shutdown_timeout=0.1)
        await runner.setup()
        await web.SockSite(runner, listener, ssl_context=ssl_context).start()
        try:
            yield self
        finally:
            await runner.cleanup()
            await self.session.close()

    async def _handle(self, request):
        exchange = Exchange(self, request, request.method, request.raw_path, request.headers.copy())
        try:
            exchange.body = await request.content.read()
            self.seen.append(exchange)
            for rule in self.rules:
                matches, action, times = rule
                if times != 0 and matches(exchange):
                    rule[2] = times and times - 1
                    return await action(exchange)
            return await exchange.relay()
        except (aiohttp.ClientError, ConnectionError):
            return exchange.cut()
        finally:
            if len(exchange.body) > 2_000_000:
                exchange.body = b""


def answer(status=200, body=b"", **headers):
    """An action that answers without asking the vendor."""

    async def action(exchange):
        named = {name.replace("_", "-"): value for name, value in headers.items()}
        return web.Response(status=status, body=body, headers=named)

    return action


def vendor_error_body(dialect, code):
    """In the vendor's documented form."""
    if dialect == "jss":
        body = f'{{"code":"{code}","message":"m","resource":"/r","requestId":"VENDORREQ1"}}'
    else:
        body = (
            f"<Error><Code>{code}</Code><Message>m</Message>"
            "<RequestId>VENDORREQ1</RequestId></Error>"
        )
    return body.encode()


def vendor_error(dialect, status, code):
    """An action that answers with the vendor's error."""
    return answer(status, vendor_error_body(dialect, code))


async def drop_request(exchange):
    return exchange.cut()


async def lose_reply(exchange):
    await exchange.forward()
    return exchange.cut()
