"""What COS makes of a run of slashes in a key."""

import pytest

from .harness import BUCKETS

B = BUCKETS["cos"]


@pytest.fixture
def sdk(cos):
    for key in ("a/b", "a//b"):
        cos.call("PUT", key, body=key.encode())
    return cos.cos_sdk()


def contents(cos):
    keys = [entry["Key"] for entry in cos.cos_sdk().list_objects(B)["Contents"]]
    return {key: cos.call("GET", key).body for key in keys}


def test_bare_slashes_are_merged_and_escaped_ones_kept(cos, sdk):
    sdk.put_object(B, b"new", "a//b")
    assert [target for _, target, *_ in cos.seen[-2:]] == ["/a/%2Fb", "/a//b"]
    assert contents(cos) == {"a//b": b"a//b", "a/b": b"new"}
    assert sdk.create_multipart_upload(B, "video/outputs///x.avi")["Key"] == "video/outputs/x.avi"
    sdk.delete_object(B, "a//b")
    assert contents(cos) == {"a//b": b"a//b"}


@pytest.mark.parametrize("source", ["a//b", "a/%2Fb", "a%2F%2Fb"])
def test_no_escaping_protects_a_copy_source(cos, sdk, source):
    cos.call("PUT", "copy", headers={"x-cos-copy-source": f"{B}.cos.test/{source}"})
    assert cos.call("GET", "copy").body == b"a/b"


def test_a_batch_delete_reports_one_key_and_deletes_the_other(cos, sdk):
    result = sdk.delete_objects(B, {"Quiet": "false", "Object": [{"Key": "a//b"}]})
    assert result["Deleted"] == [{"Key": "a//b"}]
    assert contents(cos) == {"a//b": b"a//b"}
