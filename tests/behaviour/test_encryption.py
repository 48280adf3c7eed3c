"""Server-side encryption, under S3's names."""

import hashlib
from base64 import b64encode

import pytest

from tests.support.clients import refusal

AES256 = {"ServerSideEncryption": "AES256"}
KMS = {"ServerSideEncryption": "aws:kms", "SSEKMSKeyId": "key-1"}
CUSTOMER_KEY = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "k" * 32}


@pytest.mark.needs("aes256")
def test_aes256_is_echoed(place):
    put = place.put(**AES256)
    assert put.get("ServerSideEncryption") == place.head().get("ServerSideEncryption") == "AES256"


@pytest.mark.needs("records")
@pytest.mark.parametrize(
    "asked",
    [
        pytest.param(AES256, id="aes256", marks=pytest.mark.needs("aes256")),
        pytest.param(KMS, id="kms", marks=pytest.mark.needs("kms")),
    ],
)
def test_each_step_of_an_upload_names_its_encryption(place, asked):
    upload = place.upload(**asked).put(1, b"x")
    for reply in (upload.created, upload.replies[1], upload.complete(), place.head()):
        assert {name: reply.get(name) for name in asked} == asked


@pytest.mark.needs("aes256", "attributes")
def test_a_copy_onto_itself_may_just_encrypt(place):
    place.put(Metadata={"from": "source"})
    place.copy("k", "k", **AES256)
    assert (place.read(), place.head()["Metadata"]) == (b"x", {"from": "source"})


@pytest.mark.needs("customer_keys")
def test_a_customer_key_is_needed_to_read(place):
    put = place.put(**CUSTOMER_KEY)
    assert refusal(place.get)[0] == 400
    assert place.read(**CUSTOMER_KEY) == b"x"
    assert put["SSECustomerKeyMD5"] == b64encode(hashlib.md5(b"k" * 32).digest()).decode()
