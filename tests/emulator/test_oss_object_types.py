"""OSS's appended objects, symbolic links and archived objects, driven by oss2."""

import hashlib
import json
import re

import oss2
import pytest
from oss2.models import BucketVersioningConfig, RestoreConfiguration, RestoreJobParameters

from .harness import ACCESS_KEY, SECRET_KEY, read_reply, wait_until
from .test_oss import refused


@pytest.fixture(params=[oss2.AuthV4, oss2.Auth])
def sdk(oss, request):
    return oss.oss_sdk(request.param(ACCESS_KEY, SECRET_KEY))


def listed(sdk):
    return {entry.key: entry for entry in sdk.list_objects().object_list}


def test_appending(sdk):
    first = sdk.append_object("log", 0, b"one ", {"x-oss-meta-a": "1"}, init_crc=0)
    second = sdk.append_object("log", first.next_position, b"two", init_crc=first.crc)
    got = sdk.get_object("log")
    assert (got.read(), got.object_type, got.etag) == (b"one two", "Appendable", second.etag)
    assert (got.headers["x-oss-meta-a"], got.headers["x-oss-next-append-position"]) == ("1", "7")
    assert got.client_crc == got.server_crc
    assert "Content-MD5" not in got.headers
    assert re.fullmatch("[0-9A-F]{32}", got.etag)
    assert got.etag not in (first.etag, hashlib.md5(b"one two").hexdigest().upper())
    assert listed(sdk)["log"].type == "Appendable"
    with pytest.raises(oss2.exceptions.PositionNotEqualToLength) as caught:
        sdk.append_object("log", 4, b"again")
    assert caught.value.next_position == 7
    sdk.put_object("log", b"")
    with refused(409, "ObjectNotAppendable"):
        sdk.append_object("log", 0, b"more")


def test_of_two_appends_at_one_position_one_wins(oss):
    query = {"append": "", "position": "0"}
    slow = oss.send("POST", "log", query, {"Content-Length": "4"}, b"sl")
    wait_until(oss.blob_files)
    assert oss.call("POST", "log", query, body=b"fast").status == 200
    slow.send(b"ow")
    assert read_reply(slow).error == (409, "PositionNotEqualToLength")
    assert (oss.call("GET", "log").body, len(oss.blob_files())) == (b"fast", 1)


def test_versioning_keeps_appends_in_one_version_and_stops_copies(sdk):
    sdk.append_object("before", 0, b"one")
    sdk.copy_object("photos", "before", "copy")
    assert sdk.get_object("copy").read() == b"one"
    sdk.put_bucket_versioning(BucketVersioningConfig("Enabled"))
    for position in (0, 3):
        sdk.append_object("log", position, b"one")
    assert [version.size for version in sdk.list_object_versions("log").versions] == [6]
    with refused(400, "OperationNotSupported"):
        sdk.copy_object("photos", "log", "copy")


def test_reading_through_a_link(sdk):
    sdk.put_symlink("dir/a b+中", "link", {"x-oss-meta-of": "link"})
    assert sdk.get_symlink("link").target_key == "dir/a b+中"
    with refused(404, "SymlinkTargetNotExist"):
        sdk.get_object("link")
    etag = sdk.put_object("dir/a b+中", b"content", {"x-oss-meta-of": "target"}).etag
    got = sdk.get_object("link")
    assert (got.read(), got.etag, got.object_type) == (b"content", etag, "Symlink")
    assert got.headers["x-oss-meta-of"] == "link"
    assert sdk.get_object("link", (1, 3)).read() == b"ont"
    entry = listed(sdk)["link"]
    assert (entry.type, entry.etag == etag, entry.size == 7) == ("Symlink", False, False)
    sdk.put_symlink("link", "second")
    with refused(400, "InvalidTargetType"):
        sdk.get_object("second")
    with refused(400, "NotSymlink"):
        sdk.get_symlink("dir/a b+中")
    sdk.delete_object("link")
    assert sdk.get_object("dir/a b+中").read() == b"content"


def test_a_link_is_copied_as_a_link(sdk):
    sdk.put_object("target", b"old")
    sdk.put_symlink("target", "link")
    sdk.copy_object("photos", "link", "copy")
    sdk.put_object("target", b"new")
    assert (sdk.get_symlink("copy").target_key, sdk.get_object("copy").read()) == ("target", b"new")


def test_neither_can_feed_a_part(sdk):
    sdk.put_object("target", b"data")
    sdk.put_symlink("target", "link")
    sdk.append_object("log", 0, b"data")
    upload_id = sdk.init_multipart_upload("k").upload_id
    for source in ("link", "log"):
        with refused(400, "OperationNotSupported"):
            sdk.upload_part_copy("photos", source, (0, 3), "k", upload_id, 1)


def test_only_the_colder_classes_take_a_restore_tier(sdk):
    for name in ("Archive", "ColdArchive"):
        sdk.put_object(name, b"cold", {"x-oss-storage-class": name})
    with_tier = RestoreConfiguration(2, RestoreJobParameters("Standard"))
    with refused(400, "MalformedXML"):
        sdk.restore_object("Archive", input=with_tier)
    assert sdk.restore_object("Archive", input=RestoreConfiguration(2)).status == 202
    assert sdk.restore_object("ColdArchive", input=with_tier).status == 202


def test_the_data_format_rises_with_the_first_link_or_append(oss, sdk):
    marker = oss.settings.data / "format.json"
    sdk.put_object("target", b"data")
    assert json.loads(marker.read_text())["format"] == 1
    sdk.put_symlink("target", "link")
    assert json.loads(marker.read_text())["format"] == 2
    sdk.append_object("log", 0, b"one ")
    oss.stop()
    oss.start()
    oss.call("POST", "log", {"append": "", "position": "4"}, body=b"two")
    assert [oss.call("GET", key).body for key in ("link", "log")] == [b"data", b"one two"]
