"""Bucket calls as they reach a vendor, and routing between vendors."""

import pytest

from tests.support.clients import boto_client, refusal
from tests.support.stack import APPID, CLOUDS
from tests.support.uploads import Upload


def names(s3, **parameters):
    return [each["Name"] for each in s3.list_buckets(**parameters)["Buckets"]]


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


def test_making_ones_own_bucket_again(stack, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"kept")
    stack.proxy.reset()
    s3.create_bucket(Bucket=bucket, ACL="private")
    assert {each.method for each in stack.proxy.seen} == {"GET"}
    elsewhere = stack.another_gateway(region="eu-west-1").s3
    assert refusal(elsewhere.create_bucket, Bucket=bucket) == (409, "BucketAlreadyOwnedByYou")
