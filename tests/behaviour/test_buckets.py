"""Buckets, versions, ACLs and routing."""

import pytest

from tests.support.clients import boto_client, refusal
from tests.support.stack import APPID, CLOUDS
from tests.support.uploads import Upload


def names(s3, **parameters):
    return [each["Name"] for each in s3.list_buckets(**parameters)["Buckets"]]


def test_life_of_a_bucket(s3, bucket):
    assert s3.head_bucket(Bucket=bucket)["BucketRegion"] == "us-east-1"
    assert s3.get_bucket_location(Bucket=bucket)["LocationConstraint"] is None
    assert "Status" not in s3.get_bucket_versioning(Bucket=bucket)
    assert bucket in names(s3)
    Upload(s3, bucket, "k", Metadata={"a": "b"}).put(1, b"x").complete()
    assert refusal(s3.delete_bucket, Bucket=bucket) == (409, "BucketNotEmpty")
    s3.delete_object(Bucket=bucket, Key="k")
    s3.delete_bucket(Bucket=bucket)
    assert bucket not in names(s3)
    assert refusal(s3.head_bucket, Bucket=bucket)[0] == 404
    for call in (
        s3.delete_bucket,
        s3.get_bucket_location,
        s3.get_bucket_versioning,
        s3.list_objects,
    ):
        assert refusal(call, Bucket=bucket) == (404, "NoSuchBucket")


def test_a_refused_delete_leaves_an_open_upload_whole(s3, bucket):
    done = Upload(s3, bucket, "done").put(1, b"x")
    done.complete()
    s3.delete_object(**done.object)
    upload = Upload(s3, bucket, "k", Metadata={"a": "b"}).put(1, b"x")
    assert refusal(s3.delete_bucket, Bucket=bucket) == (409, "BucketNotEmpty")
    upload.complete()
    assert s3.head_object(**upload.object)["Metadata"] == {"a": "b"}


def test_look_ups_made_in_passing(s3, bucket):
    assert refusal(s3.get_bucket_policy, Bucket=bucket) == (404, "NoSuchBucketPolicy")
    assert refusal(s3.get_bucket_cors, Bucket=bucket) == (404, "NoSuchCORSConfiguration")
    assert s3.get_bucket_request_payment(Bucket=bucket)["Payer"] == "BucketOwner"


def permissions(policy):
    return sorted(grant["Permission"] for grant in policy["Grants"])


@pytest.mark.parametrize("acl", ["private", "bucket-owner-full-control"])
def test_private_acls_are_always_accepted(s3, bucket, acl):
    s3.put_object(Bucket=bucket, Key="k", ACL=acl)
    Upload(s3, bucket, "k", ACL=acl).put(1, b"x").complete()
    s3.put_object_acl(Bucket=bucket, Key="k", ACL=acl)
    s3.put_bucket_acl(Bucket=bucket, ACL=acl)
    assert permissions(s3.get_object_acl(Bucket=bucket, Key="k")) == ["FULL_CONTROL"]
    assert permissions(s3.get_bucket_acl(Bucket=bucket)) == ["FULL_CONTROL"]
    assert refusal(s3.get_object_acl, Bucket=bucket, Key="missing") == (404, "NoSuchKey")


@pytest.mark.on("cos", "oss", "s3")
def test_public_acl_by_every_way_of_setting_it(s3, bucket):
    Upload(s3, bucket, "parts", ACL="public-read").put(1, b"x").complete()
    s3.put_object(Bucket=bucket, Key="put", ACL="public-read")
    s3.put_object(Bucket=bucket, Key="policy")
    policy = s3.get_object_acl(Bucket=bucket, Key="put")
    document = {"Owner": policy["Owner"], "Grants": policy["Grants"]}
    s3.put_object_acl(Bucket=bucket, Key="policy", AccessControlPolicy=document)
    for key in ("parts", "put", "policy"):
        assert permissions(s3.get_object_acl(Bucket=bucket, Key=key)) == ["FULL_CONTROL", "READ"]
    document["Grants"] = [{"Grantee": {"Type": "CanonicalUser", "ID": "7"}, "Permission": "READ"}]
    assert (
        refusal(s3.put_object_acl, Bucket=bucket, Key="put", AccessControlPolicy=document)[0] == 501
    )


@pytest.mark.on("cos", "oss")
def test_an_object_that_inherits_a_public_acl_is_shown_as_public(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k")
    s3.put_bucket_acl(Bucket=bucket, ACL="public-read")
    assert permissions(s3.get_object_acl(Bucket=bucket, Key="k")) == ["FULL_CONTROL", "READ"]


@pytest.mark.on("jss")
def test_what_jss_lacks_is_refused(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k")
    enabled = {"VersioningConfiguration": {"Status": "Enabled"}}
    for call, arguments in [
        (s3.put_object, {"Key": "k", "ACL": "public-read"}),
        (s3.put_object, {"Key": "k", "ServerSideEncryption": "aws:kms"}),
        (s3.put_bucket_acl, {"ACL": "public-read"}),
        (s3.put_bucket_versioning, enabled),
        (s3.restore_object, {"Key": "k", "RestoreRequest": {"Days": 1}}),
    ]:
        assert refusal(call, Bucket=bucket, **arguments) == (501, "NotImplemented")


def test_null_versions_where_there_is_no_versioning(s3, bucket):
    for key in "abc":
        s3.put_object(Bucket=bucket, Key=key, Body=b"x")
    pages = s3.get_paginator("list_object_versions").paginate(Bucket=bucket, MaxKeys=2)
    versions = [each for page in pages for each in page["Versions"]]
    assert [(each["Key"], each["VersionId"], each["IsLatest"]) for each in versions] == [
        (key, "null", True) for key in "abc"
    ]
    assert s3.get_object(Bucket=bucket, Key="a", VersionId="null")["Body"].read() == b"x"
    s3.delete_object(Bucket=bucket, Key="a", VersionId="null")
    reply = s3.delete_objects(
        Bucket=bucket, Delete={"Objects": [{"Key": "b", "VersionId": "null"}]}
    )
    assert reply["Deleted"] == [{"Key": "b", "VersionId": "null"}]
    assert [each["Key"] for each in s3.list_objects(Bucket=bucket)["Contents"]] == ["c"]


@pytest.mark.on("cos", "oss", "s3")
def test_versions(stack, s3, bucket):
    where = {"Bucket": bucket, "Key": "k"}
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    assert s3.get_bucket_versioning(Bucket=bucket)["Status"] == "Enabled"
    first = s3.put_object(**where, Body=b"one")["VersionId"]
    second = Upload(s3, bucket, "k").put(1, b"two").complete()["VersionId"]
    copied = s3.copy_object(**where, CopySource={**where, "VersionId": first})
    assert copied["CopySourceVersionId"] == first
    marker = s3.delete_object(**where)
    assert marker["DeleteMarker"] is True

    listed = s3.list_object_versions(Bucket=bucket)
    assert [each["VersionId"] for each in listed["Versions"]] == [
        copied["VersionId"],
        second,
        first,
    ]
    assert [each["VersionId"] for each in listed["DeleteMarkers"]] == [marker["VersionId"]]
    assert s3.get_object(**where, VersionId=second)["Body"].read() == b"two"
    assert refusal(s3.get_object, **where) == (404, "NoSuchKey")
    if stack.dialect != "s3":  # moto does not say that the version is a delete marker
        asked = refusal(s3.get_object, **where, VersionId=marker["VersionId"])
        assert asked == (405, "MethodNotAllowed")

    assert refusal(s3.delete_bucket, Bucket=bucket) == (409, "BucketNotEmpty")
    everything = [
        {"Key": "k", "VersionId": each["VersionId"]}
        for each in listed["Versions"] + listed["DeleteMarkers"]
    ]
    assert len(s3.delete_objects(Bucket=bucket, Delete={"Objects": everything})["Deleted"]) == 4
    s3.delete_bucket(Bucket=bucket)


@pytest.mark.on("cos")
def test_virtual_host_addressing(stack, raw, s3, bucket):
    host = {"Host": f"{bucket}.s3.gateway.test:9000"}
    assert raw.request("PUT", "/dir/k", b"x", host).status == 200
    assert raw.request("GET", "/", headers=host).text_of("Key") == "dir/k"
    upload = Upload(s3, bucket, "a b").put(1, b"x")
    done = raw.request("POST", f"/a%20b?uploadId={upload.id}", upload.xml, host)
    assert done.text_of("Location") == f"http://{bucket}.s3.gateway.test:9000/a%20b"
    assert {each.headers["Host"] for each in stack.proxy.seen} == {f"{bucket}-{APPID}.cos.test"}


def test_several_backends_and_what_each_key_may_see(lab):
    routes = {
        "photos": {"backend": "oss", "bucket": "holiday-photos"},
        "archive": {"backend": "jss"},
        "unmade": {"backend": "jss"},
    }
    grants = {"photos": "write", "logs-*": "read", "logs-secret": "write", "archive": "read"}
    clients = [
        {"access_key": "admin", "secret_key": "a", "buckets": {"*": "write"}},
        {"access_key": "user", "secret_key": "u", "buckets": grants},
    ]
    vendors = {dialect: lab.vendor(dialect) for dialect in CLOUDS}
    backends = {name: vendor.backend() for name, vendor in vendors.items()}
    url = lab.gateway(backends, buckets=routes, clients=clients).url
    admin, user = boto_client(url, "admin", "a"), boto_client(url, "user", "u")
    for name in ("photos", "archive", "logs", "logs-1"):
        admin.create_bucket(Bucket=name)
        admin.put_object(Bucket=name, Key="k", Body=name.encode(), Metadata={"m_1": name})

    assert lab.vendor_keys(vendors["oss"], "holiday-photos") == ["k"]
    assert names(admin) == ["archive", "logs", "logs-1", "photos"]
    assert names(user) == ["archive", "logs-1", "photos"]
    assert names(admin, Prefix="lo") == ["logs", "logs-1"]
    token = admin.list_buckets(MaxBuckets=3)["ContinuationToken"]
    assert names(admin, ContinuationToken=token) == ["photos"]

    user.copy_object(Bucket="photos", Key="copy", CopySource="archive/k")
    copy = user.get_object(Bucket="photos", Key="copy")
    assert (copy["Body"].read(), copy["Metadata"]) == (b"archive", {"m_1": "archive"})
    denied = (403, "AccessDenied")
    assert refusal(user.copy_object, Bucket="photos", Key="c", CopySource="logs/k") == denied
    assert refusal(user.put_object, Bucket="logs-1", Key="k") == denied
    # On COS this is another name for the bucket `logs`, which `logs-*` does not grant.
    assert refusal(user.get_object, Bucket=f"logs-{APPID}", Key="k") == denied
