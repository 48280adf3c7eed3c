"""Storage classes, and restoring from an archive."""

import pytest

from tests.support.clients import refusal


@pytest.mark.needs("fresh_listings")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.needs(name.lower()))
        for name in ("STANDARD_IA", "REDUCED_REDUNDANCY")
    ],
)
def test_another_class_is_shown(place, name):
    place.put(StorageClass=name)
    assert place.head()["StorageClass"] == place.objects()[0]["StorageClass"] == name


@pytest.mark.needs("fresh_listings")
def test_the_standard_class_is_shown_only_in_listings(place):
    place.put(StorageClass="STANDARD")
    assert "StorageClass" not in place.head()
    assert place.objects()[0]["StorageClass"] == "STANDARD"


def test_an_unknown_class_is_refused(place):
    assert refusal(place.put, StorageClass="TAPE") == (400, "InvalidStorageClass")


@pytest.mark.needs("glacier")
def test_restore(place, s3):
    request = place.at() | {"RestoreRequest": {"Days": 1}}
    place.put("k", b"cold", StorageClass="GLACIER")
    assert refusal(place.get) == (403, "InvalidObjectState")
    assert s3.restore_object(**request)["ResponseMetadata"]["HTTPStatusCode"] == 202
    head = place.head()
    assert head["StorageClass"] == "GLACIER"
    assert 'ongoing-request="false"' in head["Restore"]
    assert place.read() == b"cold"
    place.put("k", b"warm")
    assert refusal(s3.restore_object, **request)[1] == "InvalidObjectState"
