"""Passes a request's label through the gateway, so that each vendor call names its cause."""

from contextvars import ContextVar

from gateway.server.front import Front
from gateway.upstream.pool import Pool

HEADER = "x-test-request"

current_label = ContextVar("current_label", default="")


def patches():
    handle, exchange = Front.handle, Pool.exchange

    def handle_labelled(front, http):
        current_label.set(http.headers.get(HEADER, ""))
        return handle(front, http)

    def exchange_labelled(pool, request, *rest):
        if label := current_label.get():
            request.headers[HEADER] = label
        return exchange(pool, request, *rest)

    return [(Front, "handle", handle_labelled), (Pool, "exchange", exchange_labelled)]
