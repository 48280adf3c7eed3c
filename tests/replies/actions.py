"""Rules for the proxy, which make a vendor behave as some real store does."""

import re
from hashlib import md5

from tests.replies.bends import Reply

CUSTOMER_KEY = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "k" * 32}


def is_trial_put(exchange):
    return exchange.method == "PUT" and "/trial-" in exchange.target


def is_trial_read(exchange):
    return exchange.method == "GET" and "/trial-" in exchange.target


def disguised(etag, form="{}"):
    return f'"{form.format(md5(etag.encode()).hexdigest())}"'


def with_opaque_etag(reply, form="{}"):
    etag = dict(reply.headers).get("etag")
    return reply.with_header("etag", disguised(etag, form)) if etag else reply


def is_copy(exchange):
    return any(name.lower().endswith("-copy-source") for name in exchange.headers)


def overlooking(*names):
    async def action(exchange):
        for name in names:
            exchange.headers.popall(name, None)
        return await exchange.forward()

    return action


def edited(edit):
    """Sends `edit(reply)` in place of the vendor's reply."""

    async def action(exchange):
        return edit(await Reply.to(exchange)).send(exchange)

    return action


def rewritten(pattern, replacement):
    """The same, by a regular expression that must occur in the reply's body."""

    def edit(reply):
        body, count = re.subn(pattern, replacement, reply.body, flags=re.DOTALL)
        assert count or reply.status >= 300, f"{pattern} is not in {reply.body}"
        return reply.with_body(body)

    return edited(edit)
