"""Habits of the real stores that the behaviour suite does not reach."""

import pytest

from gateway.upstream.response import MAX_REPLY_BYTES
from tests.support.clients import refusal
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


@pytest.mark.parametrize("store", ["rclone"], indirect=True)
def test_parts_after_a_marker_keep_their_numbers(place):
    upload = place.upload().put(5, b"x").put(6, b"y")
    listed = place.s3.list_parts(**upload.where, PartNumberMarker=2)["Parts"]
    assert [each["PartNumber"] for each in listed] == [5, 6]


@pytest.mark.parametrize("store", ["rclone"], indirect=True)
def test_an_object_too_large_for_a_reply_is_copied_without_tags(place):
    place.put("source", bytes(MAX_REPLY_BYTES + 2**20))
    place.copy("source", "k", ChecksumAlgorithm="SHA256")
    assert place.head()["ETag"] == place.head("source")["ETag"]


@pytest.mark.parametrize("store", ["ceph"], indirect=True)
def test_the_order_of_uploads_says_nothing_about_objects(place, store, capfd):
    names = [f"k{number}{tail}" for number in range(505) for tail in ("", "-b")]
    for name in names:
        store.s3.create_multipart_upload(**place.at(name))
    pages = place.s3.get_paginator("list_multipart_uploads").paginate(Bucket=place.bucket)
    assert [each["Key"] for page in pages for each in page["Uploads"]] == sorted(names)
    assert "listing_out_of_order" not in capfd.readouterr().err


@pytest.mark.parametrize("store", ["minio"], indirect=True)
def test_the_call_after_a_refused_put_does_not_meet_a_closed_connection(lab, store, capfd):
    gateway = lab.gateway({store.name: store.backend(honours_conditions=True)})
    place = Place(gateway.s3, gateway.raw, gateway.new_bucket())
    for _ in range(20):
        place.put()
        assert refusal(place.put, IfNoneMatch="*") == (412, "PreconditionFailed")
    assert "backend_fault" not in capfd.readouterr().err
