"""The report of `make test-live` holds no secret, even if the vendor repeats one."""

from base64 import b64encode
from urllib.parse import quote

import pytest

from gateway.config.access_keys import Credentials
from gateway.config.schema import BackendSettings
from gateway.dialects import make_dialect
from gateway.s3.model import ListQuery
from tests.live.harness import Customer
from tests.live.redaction import HIDDEN, Redactor
from tests.support import tunnels
from tests.support.clients import SECRET_KEY, boto_client
from tests.support.credential_sources import KeyService
from tests.support.stack import DIALECTS, VENDOR_ACCESS_KEY, VENDOR_SECRET_KEY, backend_settings


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.quick_on(*DIALECTS)
def test_a_signed_request_loses_its_signature(dialect):
    signer = make_dialect(BackendSettings.model_validate(backend_settings(dialect, "127.0.0.1:1")))
    call = signer.list_objects(signer.vendor_bucket("photos"), ListQuery())
    headers = signer.sign(call, Credentials("key", "secret"), 1_700_000_000).headers
    for text in (repr(headers), f"Authorization: {headers['authorization']}"):
        assert headers["authorization"][-20:] not in Redactor()(text)
    assert headers["host"] in Redactor()(repr(headers))


@pytest.mark.parametrize("version", ["s3v4", "s3"])
def test_a_presigned_url_loses_its_signature(version):
    client = boto_client("http://127.0.0.1:1", signature_version=version)
    url = client.generate_presigned_url("get_object", {"Bucket": "photos", "Key": "k"})
    assert Redactor()(f"at {url} then") == f"at http://127.0.0.1:1/photos/k?{HIDDEN} then"
    signature = url.partition("Signature=")[2].partition("&")[0]
    assert signature not in Redactor()(url.removeprefix("http://127.0.0.1:1"))


def test_a_url_loses_its_login():
    assert Redactor()(tunnels.proxy_url("proxy.test:80")) == f"http://{HIDDEN}@proxy.test:80"


def check_hides(customer, secrets):
    """The vendor puts them where a failing test shows them, and into the gateway's log."""

    async def repeat_them(exchange):
        reply, values = await exchange.forward(), secrets()
        reply.headers["x-oss-request-id"] = values[0]
        for number, value in enumerate(values):
            reply.headers[f"x-oss-meta-{number}"] = value
        return reply

    customer.vendor.proxy.on(lambda each: each.target.endswith("/k"), repeat_them)
    status, output = customer.run(only="overwrite_drops_the_old_metadata")
    report = customer.report.read_text()
    assert status == 1, output
    assert f'"vendor_request_id": "{HIDDEN}"' in report
    assert all(f"'{number}': '{HIDDEN}" in report for number in range(len(secrets()))), report
    for secret in (*secrets(), SECRET_KEY):
        # Also in pieces, as pytest leaves a long value.
        pieces = [secret[start : start + 10] for start in range(max(len(secret) - 9, 1))]
        assert not [each for each in pieces if each in report + output]


@pytest.mark.wide
def test_keys_from_a_file_and_the_environment(lab, monkeypatch):
    customer = Customer(lab, "oss")
    (lab.folder / "secret").write_text(VENDOR_SECRET_KEY)
    monkeypatch.setenv("VENDOR_KEY", VENDOR_ACCESS_KEY)
    backend = customer.vendor.backend(access_key="${VENDOR_KEY}", secret_key_file="secret")
    del backend["secret_key"]
    customer.configure(backend)
    check_hides(customer, lambda: [VENDOR_SECRET_KEY, VENDOR_ACCESS_KEY])


@pytest.mark.wide
def test_temporary_credentials(lab):
    customer = Customer(lab, "oss")
    service = KeyService(lab, customer.vendor)
    customer.configure(service.backend("uri"))

    def secrets():
        key = customer.vendor.emulator.temporary_keys[name := service.issued[-1]]
        return [name, key.secret, key.token]

    check_hides(customer, secrets)
    assert service.credentials("uri")["url"] not in customer.report.read_text()


@pytest.mark.wide
def test_a_proxys_password(lab):
    customer, proxy = Customer(lab, "oss"), tunnels.TunnelProxy(lab)
    customer.configure(customer.vendor.backend(proxy=proxy.url))
    login = b64encode(f"{tunnels.USER}:{tunnels.PASSWORD}".encode()).decode()
    check_hides(customer, lambda: [login, quote(tunnels.PASSWORD, safe="")])
    assert proxy.asked
