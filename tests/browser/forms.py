"""Forms as a browser encodes them, with policies signed as AWS documents it."""

import hmac
import json
from base64 import b64encode
from datetime import UTC, datetime, timedelta

from tests.support.clients import ACCESS_KEY, SECRET_KEY

BOUNDARY = "----FormBoundary7MA4YWxk"
HEADERS = {"Content-Type": f"multipart/form-data; boundary={BOUNDARY}"}
END = f"\r\n--{BOUNDARY}--\r\n".encode()


def _start(name, more=""):
    return f'--{BOUNDARY}\r\nContent-Disposition: form-data; name="{name}"{more}\r\n\r\n'


def before_file(fields, filename="a.txt"):
    pairs = fields.items() if isinstance(fields, dict) else fields
    # The escapes are those of the HTML standard.
    name = filename.replace("\r", "%0D").replace("\n", "%0A").replace('"', "%22")
    text = "".join(f"{_start(name)}{value}\r\n" for name, value in pairs)
    return (text + _start("file", f'; filename="{name}"\r\nContent-Type: text/x-part')).encode()


def encode(fields, data=b"data", filename="a.txt", after=()):
    later = "".join(f"\r\n{_start(name)}{value}" for name, value in after)
    return before_file(fields, filename) + data + later.encode() + END


def post(raw, bucket, fields, data=b"data", headers=None, **more):
    return raw.send("POST", f"/{bucket}", encode(fields, data, **more), HEADERS | (headers or {}))


def in_seconds(seconds):
    return (datetime.now(UTC) + timedelta(seconds=seconds)).strftime("%Y-%m-%dT%H:%M:%SZ")


def signed_text(text, access_key=ACCESS_KEY):
    """The fields that sign any text as a policy, by Signature V2."""
    policy = b64encode(text.encode())
    signature = b64encode(hmac.digest(SECRET_KEY.encode(), policy, "sha1"))
    return {
        "AWSAccessKeyId": access_key,
        "policy": policy.decode(),
        "signature": signature.decode(),
    }


def signed(conditions, seconds=600, **more):
    policy = {"expiration": in_seconds(seconds), "conditions": conditions}
    return signed_text(json.dumps(policy), **more)


def allowing(bucket, fields, *conditions, **more):
    """These fields, under a policy that allows each of them any value."""
    anything = [["starts-with", f"${name}", ""] for name in fields]
    return fields | signed([{"bucket": bucket}, *anything, *conditions], **more)
