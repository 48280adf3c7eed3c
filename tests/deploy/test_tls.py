"""TLS towards clients and towards vendors."""

import ssl

import pytest
import trustme

from tests.deploy.tools import behind_tls, events, listener_tls, project, tls_secret
from tests.support.clients import NO_RETRIES, boto_client, refusal
from tests.support.process import wait_until
from tests.support.uploads import MIB, Upload


def test_the_listener_speaks_only_tls(launch, authority, ca_file, tmp_path):
    gateway = launch(tls=listener_tls(tmp_path / "tls", authority))
    with pytest.raises(ConnectionError):
        gateway.raw.request("GET", "/")
    s3 = boto_client(gateway.url, verify=ca_file, retries=NO_RETRIES)
    s3.create_bucket(Bucket="photos")
    upload = Upload(s3, "photos", "k").fill(3 * MIB, 10)
    assert upload.complete()["Location"] == f"{gateway.url}/photos/k"
    assert upload.stored() == upload.data
    assert {line["level"] for line in gateway.log_lines()} == {"info"}


def test_a_renewed_certificate_is_served_and_a_broken_one_is_not(launch, authority, tmp_path):
    gateway = launch(tls=listener_tls(tmp_path / "tls", authority))
    renewed = tls_secret(authority)

    def serves_renewed():
        return ssl.get_server_certificate(gateway.raw.address) == renewed["tls.crt"]

    def has_warned():
        assert serves_renewed()
        return events(gateway, "certificate_unreadable")

    assert not serves_renewed()
    project(tmp_path / "tls", renewed)
    wait_until(serves_renewed)
    project(tmp_path / "tls", tls_secret(authority) | {"tls.key": renewed["tls.key"]})
    wait_until(has_warned)


def test_a_custom_ca_is_trusted_through_connect_to(lab, vendor, authority, ca_file):
    backend = behind_tls(lab, vendor, authority, "oss.test", "*.oss.test")
    gateway = lab.gateway({"main": backend | {"ca_file": ca_file}})
    upload = Upload(gateway.s3, gateway.new_bucket(), "k").fill(MIB, 10)
    upload.complete()
    assert upload.stored() == upload.data


@pytest.mark.parametrize("flaw", ["no ca_file", "another authority", "named for connect_to"])
def test_an_untrusted_vendor_is_sent_nothing(lab, vendor, authority, ca_file, flaw):
    issuer = trustme.CA() if flaw == "another authority" else authority
    name = "127.0.0.1" if flaw == "named for connect_to" else "*.oss.test"
    trust = {} if flaw == "no ca_file" else {"ca_file": ca_file}
    gateway = lab.gateway({"main": behind_tls(lab, vendor, issuer, name) | trust})
    assert refusal(gateway.s3.create_bucket, Bucket="photos") == (500, "InternalError")
    assert lab.gateway(vendor).s3.list_buckets()["Buckets"] == []
