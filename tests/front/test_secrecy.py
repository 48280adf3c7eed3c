"""What a gateway process writes to its log, its metrics and its error bodies."""

import json
from base64 import b64encode
from urllib.parse import parse_qs, quote, urlsplit

import pytest

from tests.front.wire import content_md5, exchange, head
from tests.support.clients import SECRET_KEY, RawClient, boto_client
from tests.support.process import GatewayProcess, wait_until
from tests.support.proxy import answer, drop_request
from tests.support.stack import VENDOR_SECRET_KEY, gateway_settings

TOKEN = "vendor-token-51c8e0"
CLIENT_TOKEN = "client-token-93d7aa"
CUSTOMER_KEY = b"customer-key-0123456789abcdefghi"
CUSTOMER_HEADERS = {
    "x-amz-server-side-encryption-customer-algorithm": "AES256",
    "x-amz-server-side-encryption-customer-key": b64encode(CUSTOMER_KEY).decode(),
    "x-amz-server-side-encryption-customer-key-md5": content_md5(CUSTOMER_KEY)["Content-MD5"],
}
FORGED_LINE = 'a\n2026-01-01T00:00:00.000Z ERROR forged b="c"\r\x1b[2J\u2028","level":"error'


@pytest.fixture(params=["json", "text"])
def watched(request, lab):
    vendor = lab.vendor("cos", proxied=True, security_token=TOKEN)
    backends = {"cos": vendor.backend(security_token=TOKEN, attempts=1)}
    settings = gateway_settings(backends, log={"format": request.param})
    with GatewayProcess(lab.folder, settings) as gateway:
        yield gateway, vendor.proxy, request.param


async def echo_request(exchange):
    """Vendors quote the request that they refuse."""
    quoted = " ".join(exchange.headers.values()).replace("&", "&amp;")
    body = f"<Error><Code>SignatureDoesNotMatch</Code><Message>{quoted}</Message></Error>"
    return await answer(403, body.encode())(exchange)


def misused_links(gateway, bucket, secrets):
    for version in ("s3", "s3v4"):
        s3 = boto_client(gateway.url, signature_version=version)
        link = urlsplit(s3.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "k"}))
        query, target = parse_qs(link.query), f"{link.path}?{link.query}"
        (signature,) = query.get("Signature") or query["X-Amz-Signature"]
        secrets += [signature, quote(signature, safe="")]
        for sent in (
            *(target, target + "&x=1", target + "&%ff", target + " broken", target + "a" * 17_000),
            *(f"{target}&{link.query}", target.replace("?", "&"), quote(target)),
        ):
            yield exchange(gateway.raw, head("GET", sent, {"Host": link.netloc}))


def failing_requests(gateway, proxy, bucket):
    raw, target = gateway.raw, f"/{bucket}/k"
    yield RawClient(gateway.url, SECRET_KEY, "swapped").request("GET", target)
    yield raw.send("GET", target, b"", {"Authorization": f"Bearer {SECRET_KEY}"})
    yield raw.request("GET", target, headers={"x-amz-security-token": CLIENT_TOKEN})
    yield raw.send("PUT", target, b"", raw.sign("PUT", target) | CUSTOMER_HEADERS)
    yield raw.request("DELETE", f"{target}?retention", headers=CUSTOMER_HEADERS)
    yield raw.request("PUT", target, headers=CUSTOMER_HEADERS | {"x-amz-acl": "?"})
    broken = {
        name: value + "\0" for name, value in CUSTOMER_HEADERS.items() if name.endswith("key")
    }
    yield exchange(raw, head("PUT", target, {"Host": "gateway.test", **broken}))
    for action in (echo_request, drop_request):
        proxy.on(lambda _: True, action, times=1)
        yield raw.request("PUT", target, b"data", CUSTOMER_HEADERS)


def test_no_secret_is_shown_and_no_line_is_forged(watched):
    gateway, proxy, log_format = watched
    bucket = gateway.new_bucket()
    secrets = [SECRET_KEY, VENDOR_SECRET_KEY, TOKEN, CLIENT_TOKEN, CUSTOMER_KEY.decode()]
    secrets.append(b64encode(CUSTOMER_KEY).decode())
    stored = gateway.raw.request("PUT", f"/{bucket}/locked", b"data", CUSTOMER_HEADERS)
    assert stored.status == 200
    failures = [*misused_links(gateway, bucket, secrets), *failing_requests(gateway, proxy, bucket)]
    assert min(each.status for each in failures) >= 400
    secrets += [each.headers["Authorization"][-40:] for each in proxy.seen]
    last_id = gateway.raw.request("GET", f"/{bucket}/{quote(FORGED_LINE)}").headers[
        "x-amz-request-id"
    ]

    wait_until(lambda: last_id in gateway.log_file.read_text())
    log = gateway.log_file.read_bytes().decode()
    answers = [f"{each.headers}{each.body.decode()}" for each in (stored, *failures)]
    for shown in (log, gateway.admin("/metrics"), *answers):
        assert [secret for secret in secrets if secret in shown] == []

    lines = log.splitlines()
    assert all(line.isprintable() for line in lines)
    assert last_id in lines[-1]
    if log_format == "json":
        assert json.loads(lines[-1])["key"] == FORGED_LINE
    else:
        assert f" key={json.dumps(FORGED_LINE)} " in lines[-1]
