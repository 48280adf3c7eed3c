"""Versions and delete markers, and the `null` version where there are none."""

import pytest

from tests.support.clients import refusal


def ids(rows):
    return [each["VersionId"] for each in rows]


def test_each_write_makes_a_version(versioned, s3):
    first = versioned.put("k", b"one")["VersionId"]
    second = versioned.upload().put(1, b"two").complete()["VersionId"]
    copied = s3.copy_object(**versioned.at(), CopySource=versioned.at() | {"VersionId": first})
    assert copied["CopySourceVersionId"] == first
    versions = [first, second, copied["VersionId"]]
    assert [versioned.read(VersionId=each) for each in versions] == [b"one", b"two", b"one"]
    assert versioned.head()["VersionId"] == copied["VersionId"]


@pytest.mark.needs("fresh_listings")
def test_versions_are_listed_newest_first_and_deleted_by_id(versioned, s3):
    written = [versioned.put(), versioned.upload().put(1, b"x").complete()]
    written.append(versioned.copy("k", "k", MetadataDirective="REPLACE"))
    marker = versioned.delete()
    listed = s3.list_object_versions(**versioned.under())
    assert ids(listed["Versions"]) == ids(reversed(written))
    assert ids(listed["DeleteMarkers"]) == ids([marker])
    everything = [{"Key": versioned.key(), "VersionId": each} for each in ids([*written, marker])]
    assert len(versioned.delete_many(everything)["Deleted"]) == 4
    assert not {"Versions", "DeleteMarkers"} & s3.list_object_versions(**versioned.under()).keys()


def test_a_delete_marker_hides_the_object_until_it_is_removed(versioned):
    version = versioned.put()["VersionId"]
    marker = versioned.delete()
    assert marker["DeleteMarker"] is True
    assert refusal(versioned.get) == (404, "NoSuchKey")
    assert versioned.read(VersionId=version) == b"x"
    versioned.delete(VersionId=marker["VersionId"])
    assert versioned.read() == b"x"


def test_a_delete_marker_cannot_be_read(versioned):
    versioned.put()
    marker = versioned.delete()["VersionId"]
    assert refusal(versioned.get, VersionId=marker) == (405, "MethodNotAllowed")


@pytest.mark.needs("records")
def test_a_repeated_complete_names_the_same_version(versioned):
    upload = versioned.upload().put(1, b"x")
    first, repeat, head = upload.complete(), upload.complete(), versioned.head()
    assert first["ETag"] == repeat["ETag"] == head["ETag"]
    assert first["VersionId"] == repeat["VersionId"] == head["VersionId"] != "null"
    versioned.delete(VersionId=first["VersionId"])
    assert refusal(versioned.get) == (404, "NoSuchKey"), "the repeat has made a second version"


@pytest.mark.needs("records")
def test_each_version_keeps_its_own_parts(versioned, min_part):
    sizes = {}
    for first in (min_part, min_part + 5):
        sizes[versioned.upload().fill(first, 9).complete()["VersionId"]] = first
    for version, first in sizes.items():
        assert versioned.head(VersionId=version, PartNumber=1)["ContentLength"] == first


@pytest.mark.needs("versioning")
def test_complete_names_a_version_once_versioning_is_on(new_bucket, s3):
    def complete():
        return new_bucket.upload().put(1, b"x").complete()

    where = {"Bucket": new_bucket.bucket}
    assert "VersionId" not in complete()
    s3.put_bucket_versioning(**where, VersioningConfiguration={"Status": "Enabled"})
    assert s3.get_bucket_versioning(**where)["Status"] == "Enabled"
    assert complete()["VersionId"] == new_bucket.head()["VersionId"] != "null"


@pytest.mark.needs("versioning")
def test_complete_names_the_null_version_while_versioning_is_suspended(new_bucket, s3):
    for status in ("Enabled", "Suspended"):
        s3.put_bucket_versioning(
            Bucket=new_bucket.bucket, VersioningConfiguration={"Status": status}
        )
    assert new_bucket.upload().put(1, b"x").complete().get("VersionId") == "null"


@pytest.mark.needs("no_versioning", "fresh_listings")
def test_null_versions_are_listed_where_there_is_no_versioning(place, s3):
    for name in "abc":
        place.put(name)
    pages = s3.get_paginator("list_object_versions").paginate(**place.under(), MaxKeys=2)
    versions = [each for page in pages for each in page["Versions"]]
    assert [(each["Key"], each["VersionId"], each["IsLatest"]) for each in versions] == [
        (place.key(name), "null", True) for name in "abc"
    ]


@pytest.mark.needs("no_versioning")
def test_the_null_version_is_the_object_where_there_is_no_versioning(place):
    for name in "abc":
        place.put(name)
    assert place.read("a", VersionId="null") == b"x"
    place.delete("a", VersionId="null")
    named = [{"Key": place.key("b"), "VersionId": "null"}]
    assert place.delete_many(named)["Deleted"] == named
    assert (refusal(place.head, "a")[0], refusal(place.head, "b")[0]) == (404, 404)
    assert place.read("c") == b"x"
