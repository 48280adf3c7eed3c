"""DeleteObjects."""

import pytest

from tests.front.wire import content_md5
from tests.support.clients import refusal


def deleted(reply):
    """Without the delete markers that a bucket with versions would add."""
    return [{"Key": each["Key"]} for each in reply["Deleted"]]


def test_only_the_named_keys_go(place):
    for name in ("a", " a", "a ", "b"):
        place.put(name)
    asked = [{"Key": place.key(name)} for name in (" a", "a ", "b", "missing")]
    reply = place.delete_many(asked)
    assert (deleted(reply), reply.get("Errors")) == (asked, None)
    assert place.read("a") == b"x"
    assert [refusal(place.head, name)[0] for name in (" a", "a ", "b")] == [404] * 3


@pytest.mark.needs("fresh_listings")
def test_deleted_keys_leave_the_listing(place):
    for name in "abc":
        place.put(name)
    place.delete_many([{"Key": place.key("a")}])
    place.delete("c")
    assert place.names() == ["b"]


def test_a_key_that_is_refused_does_not_stop_the_others(place):
    place.put()
    asked = [{"Key": place.key()}, {"Key": f".s3-gateway/{place.key()}"}]
    reply = place.delete_many(asked)
    assert deleted(reply) == asked[:1]
    assert [(each["Key"], each["Code"]) for each in reply["Errors"]] == [
        (asked[1]["Key"], "AccessDenied")
    ]


@pytest.mark.needs("no_versioning")
def test_no_marker_is_named_where_there_is_no_versioning(place):
    place.put()
    asked = [{"Key": place.key(name)} for name in ("k", "missing")]
    assert place.delete_many(asked)["Deleted"] == asked


def test_quiet_mode_names_no_success(place):
    place.put()
    assert place.delete_many([{"Key": place.key()}], Quiet=True).keys() == {"ResponseMetadata"}
    assert refusal(place.get) == (404, "NoSuchKey")


def test_delete_objects_takes_content_md5_and_needs_some_digest(place, raw):
    body = f"<Delete><Object><Key>{place.key()}</Key></Object></Delete>".encode()
    target = f"/{place.bucket}?delete"
    assert raw.request("POST", target, body).outcome == (400, "InvalidRequest")
    assert raw.request("POST", target, body, content_md5(body)).text_of("Key") == place.key()
