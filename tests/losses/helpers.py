import asyncio
import threading
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from hashlib import md5
from urllib.parse import parse_qs, urlsplit

from tests.support.process import sample_here, wait_until
from tests.support.proxy import Exchange

# The largest body that can be sent again, and the smallest part or copy that is streamed.
BUFFERED, STREAMED = 65_536, 65_537
HELD = 8 * 1024**2  # the largest put that is held whole
DAMAGED = 500, "InternalError"


class Hold:
    """`action` answers the next matching vendor call, which waits for `release`.

    With `holds_reply` the action runs at once, and it is its reply that waits.
    """

    def __init__(self, stack, matches, action=Exchange.forward, *, holds_reply=False):
        self._reached, self._released = threading.Event(), threading.Event()

        async def hold(exchange):
            reply = await action(exchange) if holds_reply else None
            self._reached.set()
            await asyncio.to_thread(self._released.wait, 60)
            return reply if holds_reply else await action(exchange)

        stack.proxy.on(matches, hold, times=1)

    def wait(self):
        assert self._reached.wait(30), "the call to be held never came"

    def release(self):
        self._released.set()


@contextmanager
def overtaken(hold, call, *args, **kwargs):
    """The block runs while `call` is stopped at `hold`. Gives the call's future."""
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(call, *args, **kwargs)
        try:
            hold.wait()
            yield future
        finally:
            hold.release()


def any_call(exchange):
    return True


def is_data_put(exchange):
    return exchange.is_data_put


def is_data_get(exchange):
    return exchange.method == "GET" and not exchange.is_record and "?" not in exchange.target


def is_complete(exchange):
    return exchange.is_complete


def is_part(exchange):
    return exchange.method == "PUT" and (
        "partNumber=" in exchange.target or "/staged/" in exchange.target
    )


def query_of(exchange):
    pairs = parse_qs(urlsplit(exchange.target).query, keep_blank_values=True)
    return {name: values[0] for name, values in pairs.items()}


def flipped(data):
    middle = len(data) // 2
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


async def flip_request(exchange):
    exchange.body = flipped(exchange.body)
    return await exchange.forward()


async def flip_reply(exchange):
    reply = await exchange.forward()
    reply.body = flipped(reply.body)
    return reply


async def garble_digest(exchange):
    """The bytes are stored intact, and the reply reports another digest."""
    reply = await exchange.forward()
    names = [name for name in reply.headers if name.lower().endswith("crc64ecma")]
    reply.headers[names[0] if names else "ETag"] = "1" if names else f'"{"0" * 32}"'
    return reply


def content_md5(data):
    return b64encode(md5(data).digest()).decode()


def state(s3, bucket, key="k"):
    """The object's bytes and metadata, or None."""
    try:
        got = s3.get_object(Bucket=bucket, Key=key)
    except s3.exceptions.NoSuchKey:
        return None
    return got["Body"].read(), got["Metadata"]


def tags(s3, bucket):
    found = s3.get_object_tagging(Bucket=bucket, Key="k")["TagSet"]
    return {tag["Key"]: tag["Value"] for tag in found}


def tag(s3, bucket, value):
    s3.put_object_tagging(
        Bucket=bucket, Key="k", Tagging={"TagSet": [{"Key": "t", "Value": value}]}
    )


def set_versioning(s3, bucket, status):
    for each in dict.fromkeys(("Enabled", status)) if status else ():
        s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": each})


def await_idle():
    """Until no gateway in this process works on a request, even one whose client has gone."""
    wait_until(lambda: not sample_here("s3gateway_requests_in_flight"))


def start(raw, method, target, body=b"", headers=None):
    return raw.start(method, target, body, raw.sign(method, target, body, headers))
