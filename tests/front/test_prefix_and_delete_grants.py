"""Key prefixes, clients that may not delete, and a client's share of requests."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import urllib3
from pydantic import ValidationError

from gateway.config.schema import ClientSettings
from gateway.operations.table import OPERATIONS
from tests.support.clients import NO_RETRIES, SECRET_KEY, RawClient, boto_client, refusal
from tests.support.process import wait_until
from tests.support.stack import APPID, Lab, Stack
from tests.support.uploads import Upload

DENIED = (403, "AccessDenied")
CLIENTS = {
    "client-key": {"buckets": {"*": "write"}},
    "uploader": {"buckets": {"data/in/": "write", f"data-{APPID}/public/": "read"}},
    "fenced": {"buckets": {"data": "write", "data/a/locked/": "read", "*/audit/": "read"}},
    "keeper": {"buckets": {"*": "write"}, "delete": False},
    "limited": {"buckets": {"*": "write"}, "max_requests": 2},
}
ROUTES = [
    pytest.param(method, level, operation, id=operation.name)
    for (method, level), operations in OPERATIONS.items()
    for operation in operations
    if level != "service"
]


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    lab = Lab(tmp_path_factory.mktemp("prefixes"))
    clients = [
        {"access_key": name, "secret_key": SECRET_KEY, **rest} for name, rest in CLIENTS.items()
    ]
    stack = Stack.start(lab, "cos", clients=clients)
    stack.gateway.s3.create_bucket(Bucket="data")
    for key in ("in/source", "public/p", "secret"):
        stack.gateway.s3.put_object(Bucket="data", Key=key, Body=b"x")
    yield stack
    lab.close()


def client(stack, name):
    return boto_client(stack.gateway.url, name, retries=NO_RETRIES)


@pytest.mark.parametrize(("method", "level", "operation"), ROUTES)
def test_nothing_outside_the_prefix_reaches_the_vendor(guarded, method, level, operation):
    def attempt(key):
        target = f"/data/{key}?" + (f"{operation.selector}=2" if operation.selector else "")
        headers = {"x-amz-copy-source": "/data/in/source"} if level == "copy" else {}
        guarded.proxy.reset()
        return (
            RawClient(guarded.gateway.url, "uploader")
            .request(method, target, headers=headers)
            .status
        )

    if level != "bucket":
        assert attempt("in/k") != 403
        for key in ("secret", "in", "inside/k", "in/../secret", "in/./k", "in/%5C..%5Csecret"):
            assert (attempt(key), guarded.proxy.seen) == (403, [])
        assert (attempt("public/p") == 403) == (operation.access == "write")
    elif operation.name in ("HeadBucket", "GetBucketLocation"):
        assert attempt("") == 200
    elif operation.name != "DeleteObjects":
        assert (attempt(""), guarded.proxy.seen) == (403, [])


def test_listings(guarded):
    s3 = client(guarded, "uploader")
    for call in (
        s3.list_objects,
        s3.list_objects_v2,
        s3.list_object_versions,
        s3.list_multipart_uploads,
    ):
        for prefix in ("in/", "in/so", "public/"):
            assert "secret" not in str(call(Bucket="data", Prefix=prefix))
        for prefix in ("", "in", "secret"):
            assert refusal(call, Bucket="data", Prefix=prefix) == DENIED
    assert [each["Name"] for each in s3.list_buckets()["Buckets"]] == ["data"]


def test_copy_sources(guarded):
    s3 = client(guarded, "uploader")
    upload = Upload(s3, "data", "in/parts")
    for bucket in ("data", f"data-{APPID}"):
        s3.copy_object(Bucket="data", Key="in/copy", CopySource=f"{bucket}/public/p")
        for source in (f"{bucket}/secret", f"{bucket}/public/../secret"):
            assert (
                refusal(s3.copy_object, Bucket="data", Key="in/copy", CopySource=source) == DENIED
            )
            assert (
                refusal(s3.upload_part_copy, **upload.where, PartNumber=1, CopySource=source)
                == DENIED
            )


def test_each_key_of_a_batch_delete(guarded):
    s3, outside = client(guarded, "uploader"), ["secret", "public/p", "in/../secret"]
    s3.put_object(Bucket="data", Key="in/doomed")
    reply = s3.delete_objects(
        Bucket="data", Delete={"Objects": [{"Key": key} for key in ["in/doomed", *outside]]}
    )
    assert reply["Deleted"] == [{"Key": "in/doomed"}]
    assert [(each["Key"], each["Code"]) for each in reply["Errors"]] == [
        (key, "AccessDenied") for key in outside
    ]
    assert guarded.gateway.s3.head_object(Bucket="data", Key="secret")


def test_a_prefix_can_take_away_from_a_wider_grant(guarded):
    s3 = client(guarded, "fenced")
    s3.put_object(Bucket="data", Key="a/other")
    for key in ("a/locked/k", "a//locked/k", "b/../a/locked/k", "audit/k"):
        assert refusal(s3.put_object, Bucket="data", Key=key) == DENIED
    assert refusal(s3.get_object, Bucket="data", Key="a/locked/k") == (404, "NoSuchKey")


@pytest.mark.parametrize("scope", ["data/in/*", "/in/", "data/../x/", "Data/in/"])
def test_a_grant_that_would_not_mean_what_it_says(scope):
    with pytest.raises(ValidationError):
        ClientSettings(access_key="a", secret_key="b", buckets={scope: "read"})


def test_a_client_that_may_not_delete(guarded):
    s3 = client(guarded, "keeper")
    s3.create_bucket(Bucket="kept")
    s3.put_bucket_versioning(Bucket="kept", VersioningConfiguration={"Status": "Enabled"})
    version = s3.put_object(Bucket="kept", Key="k")["VersionId"]
    s3.abort_multipart_upload(**Upload(s3, "kept", "k").where)
    guarded.proxy.reset()
    for call, arguments in (
        (s3.delete_object, {"Key": "k"}),
        (s3.delete_object, {"Key": "k", "VersionId": version}),
        (s3.delete_objects, {"Delete": {"Objects": [{"Key": "k"}]}}),
        (s3.delete_bucket, {}),
        (s3.put_bucket_versioning, {"VersioningConfiguration": {"Status": "Suspended"}}),
    ):
        assert refusal(call, Bucket="kept", **arguments) == DENIED
    assert guarded.proxy.seen == []


def test_a_client_that_may_not_delete_cannot_let_everyone_write(guarded):
    s3, where = client(guarded, "keeper"), {"Key": "secret"}
    policy = s3.get_bucket_acl(Bucket="data")
    everyone = {"Type": "Group", "URI": "http://acs.amazonaws.com/groups/global/AllUsers"}
    grants = [{"Grantee": everyone, "Permission": each} for each in ("READ", "WRITE")]
    in_body = {"AccessControlPolicy": {"Owner": policy["Owner"], "Grants": grants}}
    canned = {"ACL": "public-read-write"}
    guarded.proxy.reset()
    for call, arguments in (
        (s3.create_bucket, canned),
        (s3.put_bucket_acl, canned),
        (s3.put_bucket_acl, in_body),
        (s3.put_object_acl, where | canned),
        (s3.put_object_acl, where | in_body),
        (s3.put_object, where | canned),
        (s3.create_multipart_upload, where | canned),
        (s3.copy_object, where | canned | {"CopySource": "data/in/source"}),
    ):
        assert refusal(call, Bucket="data", **arguments) == DENIED
    acl = {"acl": "public-read-write"}
    form = s3.generate_presigned_post("data", "secret", acl, [acl])
    assert (
        urllib3.request("POST", form["url"], fields=form["fields"] | {"file": ("f", b"")}).status
        == 403
    )
    assert guarded.proxy.seen == []
    s3.create_bucket(Bucket="shown", ACL="public-read")
    guarded.gateway.s3.put_bucket_acl(Bucket="shown", **canned)


def test_one_client_cannot_fill_a_backend(guarded):
    opened, limited = threading.Event(), RawClient(guarded.gateway.url, "limited")

    async def hold(exchange):
        await asyncio.to_thread(opened.wait, 60)
        return await exchange.forward()

    guarded.proxy.reset()
    guarded.proxy.on(lambda each: True, hold, times=2)
    with ThreadPoolExecutor() as pool:
        held = [pool.submit(limited.request, "GET", "/data/secret") for _ in range(2)]
        wait_until(lambda: len(guarded.proxy.seen) == 2)
        outcomes = (
            limited.request("GET", "/data/secret").outcome,
            guarded.gateway.raw.request("GET", "/data/secret").status,
        )
        opened.set()
    assert outcomes == ((503, "SlowDown"), 200)
    assert [each.result().status for each in held] == [200, 200]
    wait_until(lambda: limited.request("GET", "/data/secret").status == 200)
