"""With locks, boto3 with its standard three tries gets over the loss of any one vendor call."""

import itertools

import pytest

from tests.consistency.tools import LARGE, SHORT_LEASE
from tests.support.clients import boto_client
from tests.support.proxy import drop_request, lose_reply


def put(s3, where):
    s3.put_object(
        **where, Body=b"new", Metadata={"a": "b"}, IfMatch=s3.head_object(**where)["ETag"]
    )


def streamed_put(s3, where):
    s3.put_object(**where, Body=b"new".ljust(LARGE))


def copy(s3, where):
    s3.copy_object(**where, CopySource=where | {"Key": "source"})


def upload(s3, where):
    where = where | {"UploadId": s3.create_multipart_upload(**where)["UploadId"]}
    part = {"PartNumber": 1, "ETag": s3.upload_part(**where, PartNumber=1, Body=b"new")["ETag"]}
    s3.complete_multipart_upload(**where, MultipartUpload={"Parts": [part]})


def abort(s3, where):
    s3.abort_multipart_upload(**where, UploadId=s3.create_multipart_upload(**where)["UploadId"])


def tag(s3, where):
    s3.put_object_tagging(**where, Tagging={"TagSet": [{"Key": "a", "Value": "b"}]})


def delete(s3, where):
    assert "Errors" not in s3.delete_objects(
        Bucket=where["Bucket"], Delete={"Objects": [{"Key": where["Key"]}]}
    )


LEAVES = {
    put: b"new",
    streamed_put: b"new",
    copy: b"new",
    upload: b"new",
    abort: b"old",
    tag: b"old",
    delete: b"",
}
QUICK = [(put, drop_request), (delete, lose_reply)]


@pytest.mark.on("cos", "oss", "jss")
@pytest.mark.quick_on("oss")
@pytest.mark.parametrize(
    ("write", "loss"),
    [
        pytest.param(*each, marks=() if each in QUICK else pytest.mark.wide)
        for each in itertools.product(LEAVES, (drop_request, lose_reply))
    ],
)
def test_each_call_of_a_write_is_lost_in_turn(stack, site, write, loss):
    # The wait and the lease are in the proportion of their defaults.
    replica = site.replica(lease=SHORT_LEASE, wait=SHORT_LEASE / 6)
    s3 = boto_client(replica.url, retries={"mode": "standard", "total_max_attempts": 3})
    replica.put("source", b"new")
    for lost in itertools.count():
        key, calls = f"k{lost}", itertools.count()
        site.proxy.reset()
        replica.put(key, b"old")
        site.proxy.on(lambda each, calls=calls, lost=lost: next(calls) == lost, loss, times=1)
        write(s3, {"Bucket": site.bucket, "Key": key})
        has_lost_one = next(calls) > lost
        site.proxy.reset()
        assert (replica.read(key) or b"")[:3] == LEAVES[write]
        if not has_lost_one:
            break
    assert lost > 0
