"""Grants under both spellings of a COS bucket, and ListBuckets with a backend down."""

import pytest

from tests.support.clients import ACCESS_KEY, SECRET_KEY, refusal
from tests.support.proxy import answer, drop_request
from tests.support.stack import APPID

DENIED = 403, "AccessDenied"


def granted(stack, grants, **settings):
    client = {"access_key": ACCESS_KEY, "secret_key": SECRET_KEY, "buckets": grants}
    return stack.another_gateway(clients=[client], **settings).s3


@pytest.mark.on("cos")
@pytest.mark.parametrize("mask", ["{}", f"{{}}-{APPID}", "{:.6}*", f"{{:.6}}*-{APPID}"])
def test_a_read_grant_holds_under_both_spellings(stack, bucket, mask):
    stack.gateway.s3.put_object(Bucket=bucket, Key="k", Body=b"data")
    s3 = granted(stack, {"*": "write", mask.format(bucket): "read"})
    for name in (bucket, f"{bucket}-{APPID}"):
        where = {"Bucket": name, "Key": "k"}
        for write in (s3.put_object, s3.delete_object, s3.create_multipart_upload):
            assert refusal(write, **where) == DENIED
        assert refusal(s3.copy_object, Bucket=name, Key="c", CopySource=where) == DENIED
        assert s3.get_object(**where)["Body"].read() == b"data"
    s3.put_object(Bucket=stack.gateway.new_bucket(), Key="k")


@pytest.mark.on("cos")
def test_the_account_suffix_does_not_satisfy_a_pattern(stack, bucket):
    s3 = granted(stack, {f"{bucket}-*": "write"})
    for name in (bucket, f"{bucket}-{APPID}"):
        assert refusal(s3.put_object, Bucket=name, Key="k") == DENIED


@pytest.mark.parametrize("outage", [drop_request, answer(503)], ids=["cut", "503"])
def test_buckets_are_listed_while_a_backend_of_routed_names_is_down(lab, outage):
    main, other = lab.vendor("oss", proxied=True), lab.vendor("jss", proxied=True)
    backends = {"main": main.backend(attempts=1), "other": other.backend(attempts=1)}
    s3 = lab.gateway(backends, buckets={"routed": {"backend": "other"}}).s3
    for name in ("plain", "routed"):
        s3.create_bucket(Bucket=name)
    other.proxy.on(lambda each: True, outage)
    assert [each["Name"] for each in s3.list_buckets()["Buckets"]] == ["plain", "routed"]
    # Without the default backend the list would be short, and nothing would say so.
    main.proxy.on(lambda each: True, outage)
    assert refusal(s3.list_buckets)[0] == 503
