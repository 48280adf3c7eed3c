"""Making, finding and removing buckets."""

import pytest

from tests.support.clients import refusal

NOT_EMPTY = (409, "BucketNotEmpty")
NO_BUCKET = (404, "NoSuchBucket")


def names(s3):
    return [each["Name"] for each in s3.list_buckets()["Buckets"]]


def test_a_new_bucket_is_found(new_bucket, s3):
    where = {"Bucket": new_bucket.bucket}
    assert s3.head_bucket(**where)["BucketRegion"] == "us-east-1"
    assert s3.get_bucket_location(**where)["LocationConstraint"] is None
    assert "Status" not in s3.get_bucket_versioning(**where)
    assert new_bucket.bucket in names(s3)


def test_a_bucket_is_deleted_only_once_it_is_empty(new_bucket, place, s3):
    where = {"Bucket": new_bucket.bucket}
    place.upload()  # in another bucket
    new_bucket.upload(Metadata={"a": "b"}).put(1, b"x").complete()
    assert refusal(s3.delete_bucket, **where) == NOT_EMPTY
    new_bucket.delete()
    s3.delete_bucket(**where)
    assert new_bucket.bucket not in names(s3)
    assert refusal(s3.head_bucket, **where)[0] == 404


@pytest.mark.needs("new_buckets")
def test_a_missing_bucket(place, s3):
    where = {"Bucket": "no-such-bucket"}
    for call in (s3.delete_bucket, s3.get_bucket_location, s3.get_bucket_versioning):
        assert refusal(call, **where) == NO_BUCKET, call
    for call in (s3.get_object, s3.put_object, s3.delete_object, s3.create_multipart_upload):
        assert refusal(call, **where, Key="k") == NO_BUCKET, call
    assert refusal(s3.list_objects, **where) == NO_BUCKET
    assert refusal(s3.delete_objects, **where, Delete={"Objects": [{"Key": "k"}]}) == NO_BUCKET
    assert refusal(s3.copy_object, **place.at(), CopySource="no-such-bucket/k") == NO_BUCKET


def test_a_refused_delete_leaves_an_open_upload_whole(new_bucket, s3):
    new_bucket.upload("done").put(1, b"x").complete()
    new_bucket.delete("done")
    upload = new_bucket.upload(Metadata={"a": "b"}).put(1, b"x")
    assert refusal(s3.delete_bucket, Bucket=new_bucket.bucket) == NOT_EMPTY
    upload.complete()
    assert new_bucket.head()["Metadata"] == {"a": "b"}


@pytest.mark.needs("versioning")
def test_a_bucket_is_not_empty_while_it_has_versions(new_bucket, s3):
    where = {"Bucket": new_bucket.bucket}
    s3.put_bucket_versioning(**where, VersioningConfiguration={"Status": "Enabled"})
    versions = [new_bucket.upload().put(1, b"x").complete(), new_bucket.delete()]
    assert refusal(s3.delete_bucket, **where) == NOT_EMPTY
    new_bucket.delete_many([{"Key": "k", "VersionId": each["VersionId"]} for each in versions])
    s3.delete_bucket(**where)


def test_a_new_bucket_has_no_uploads(new_bucket, place):
    place.upload()  # in another bucket
    assert new_bucket.uploads() == []


def test_look_ups_made_in_passing(new_bucket, s3):
    where = {"Bucket": new_bucket.bucket}
    assert refusal(s3.get_bucket_policy, **where) == (404, "NoSuchBucketPolicy")
    assert refusal(s3.get_bucket_cors, **where) == (404, "NoSuchCORSConfiguration")
    assert s3.get_bucket_request_payment(**where)["Payer"] == "BucketOwner"
