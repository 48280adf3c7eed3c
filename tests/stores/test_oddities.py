"""Habits of the real stores that the behaviour suite does not reach."""

import pytest

from tests.support.place import Place


@pytest.fixture
def place(lab, store):
    gateway = lab.gateway({store.name: store.backend()})
    return Place(gateway.s3, gateway.raw, gateway.new_bucket())


@pytest.mark.parametrize("store", ["rclone"], indirect=True)  # it takes parts of any size
@pytest.mark.parametrize("count", [999, 1000, 1001])
def test_parts_beyond_one_page_are_merged(place, count):
    upload = place.upload().fill(*[3] * count)
    assert [
        it["PartNumber"]
        for it in place.s3.list_parts(**upload.where, PartNumberMarker=997)["Parts"]
    ] == list(range(998, count + 1))
    upload.complete()
    assert upload.stored() == upload.data


@pytest.mark.parametrize("store", ["seaweedfs"], indirect=True)
@pytest.mark.parametrize("key", ["/slash", "x//y", "c\x01d", "h\x1f+%"])
def test_a_new_upload_has_no_parts_whatever_its_key(place, key):
    assert "Parts" not in place.s3.list_parts(**place.upload(key).where)
