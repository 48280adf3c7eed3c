"""Buckets that refuse overwrites."""

import oss2
import pytest

from .harness import ACCESS_KEY, SECRET_KEY, read_reply, wait_until

LOCKED = {"cos": (409, "ObjectLocked"), "oss": (409, "FileImmutable")}
VERSIONING = b"<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>"


def overwrites(emulator, key):
    """The replies to a put, a copy and a Complete."""
    bucket = f"{emulator.bucket}.cos.test" if emulator.vendor == "cos" else f"/{emulator.bucket}"
    emulator.call("PUT", "source", body=b"new")
    return [
        emulator.call("PUT", key, body=b"new"),
        emulator.call("PUT", key, headers={f"x-{emulator.vendor}-copy-source": f"{bucket}/source"}),
        emulator.multipart(key, {1: b"new"}),
    ]


def test_a_locked_object_never_changes(each_xml):
    each_xml.settings.behaviours.add("locked-objects")
    assert each_xml.call("PUT", "k", body=b"old").status == 200
    replies = [*overwrites(each_xml, "k"), each_xml.call("DELETE", "k")]
    assert [reply.error for reply in replies] == [LOCKED[each_xml.vendor]] * 4
    assert each_xml.call("GET", "k").body == b"old"


def test_a_lock_holds_against_a_put_that_began_earlier(each_xml):
    each_xml.settings.behaviours.add("locked-objects")
    slow = each_xml.send("PUT", "k", headers={"Content-Length": "4"}, body=b"sl")
    wait_until(each_xml.blob_files)
    each_xml.call("PUT", "k", body=b"fast")
    slow.send(b"ow")
    assert read_reply(slow).error == LOCKED[each_xml.vendor]
    assert (each_xml.call("GET", "k").body, len(each_xml.blob_files())) == (b"fast", 1)


def test_batch_deletes_leave_locked_objects(cos, oss):
    for emulator in (cos, oss):
        emulator.settings.behaviours.add("locked-objects")
        emulator.call("PUT", "k")
    result = cos.cos_sdk().delete_objects(cos.bucket, {"Quiet": "true", "Object": [{"Key": "k"}]})
    assert [error["Code"] for error in result["Error"]] == ["ObjectLocked"]
    sdk = oss.oss_sdk(oss2.AuthV4(ACCESS_KEY, SECRET_KEY))
    assert sdk.batch_delete_objects(["k", "missing"]).deleted_keys == ["missing"]
    assert [emulator.call("HEAD", "k").status for emulator in (cos, oss)] == [200, 200]


def test_an_overwrite_rule_allows_deletes(each_xml):
    each_xml.settings.behaviours.add("forbid-overwrites")
    assert each_xml.call("PUT", "k", body=b"old").status == 200
    assert [reply.error for reply in overwrites(each_xml, "k")] == [(409, "FileAlreadyExists")] * 3
    assert each_xml.call("GET", "k").body == b"old"
    assert each_xml.call("DELETE", "k").status == 204
    assert each_xml.call("PUT", "k").status == 200


@pytest.mark.parametrize(
    ("switch", "status"), [("locked-objects", 409), ("forbid-overwrites", 204)]
)
def test_a_versioned_bucket_takes_new_versions(cos, switch, status):
    cos.settings.behaviours.add(switch)
    cos.call("PUT", query={"versioning": ""}, body=VERSIONING)
    first = cos.call("PUT", "k").headers["x-cos-version-id"]
    assert [reply.status for reply in overwrites(cos, "k")] == [200] * 3
    assert cos.call("DELETE", "k").status == 204
    assert cos.call("DELETE", "k", {"versionId": first}).status == status
