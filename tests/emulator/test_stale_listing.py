"""COS listings that lag behind the writes."""

import pytest

from .harness import BUCKETS

B = BUCKETS["cos"]
LAG = 100


@pytest.fixture
def sdk(cos):
    cos.settings.listing_lag_seconds = LAG
    cos.settings.behaviours.add("stale-listing")
    return cos.cos_sdk()


def sizes(sdk):
    return {o["Key"]: int(o["Size"]) for o in sdk.list_objects(B).get("Contents", [])}


def versions(sdk):
    """One to a page, so that the markers are put to use."""
    found, markers = [], {}
    while True:
        page = sdk.list_objects_versions(B, MaxKeys=1, **markers)
        entries = page.get("Version", []) + page.get("DeleteMarker", [])
        found += [(entry["VersionId"], entry["IsLatest"]) for entry in entries]
        if page["IsTruncated"] == "false":
            return found
        markers = {
            "KeyMarker": page["NextKeyMarker"],
            "VersionIdMarker": page["NextVersionIdMarker"],
        }


def test_objects_are_listed_as_they_were(cos, sdk):
    for key in ("changed", "dir/gone", "same"):
        sdk.put_object(B, b"1", key)
    assert sizes(sdk) == {}
    cos.settings.clock_offset += LAG
    before = sdk.list_objects(B)["Contents"]
    assert len(before) == 3
    sdk.put_object(B, b"22", "changed")
    cos.settings.clock_offset += LAG / 2
    sdk.put_object(B, b"333", "changed")
    sdk.put_object(B, b"1", "new")
    sdk.delete_object(B, "dir/gone")
    assert sdk.list_objects(B)["Contents"] == before
    assert sdk.list_objects(B, Delimiter="/")["CommonPrefixes"] == [{"Prefix": "dir/"}]
    assert cos.call("GET", "changed").body == b"333"
    cos.settings.clock_offset += LAG / 2
    assert sizes(sdk) == {"changed": 2, "dir/gone": 1, "same": 1}
    cos.settings.clock_offset += LAG / 2
    assert sizes(sdk) == {"changed": 3, "new": 1, "same": 1}


def test_versions_are_listed_as_they_were(cos, sdk):
    sdk.put_bucket_versioning(B, "Enabled")
    first, second, third = (sdk.put_object(B, b"1", "k")["x-cos-version-id"] for _ in range(3))
    cos.settings.clock_offset += LAG
    sdk.delete_object(B, "k", VersionId=second)
    marker = sdk.delete_object(B, "k")["x-cos-version-id"]
    assert versions(sdk) == [(third, "true"), (second, "false"), (first, "false")]
    assert sizes(sdk) == {"k": 1}
    cos.settings.clock_offset += LAG
    assert versions(sdk) == [(marker, "true"), (third, "false"), (first, "false")]
    assert sizes(sdk) == {}


def test_what_was_shown_stays_shown(cos, sdk):
    cos.settings.behaviours = set()
    sdk.put_object(B, b"1", "shown")
    assert sizes(sdk) == {"shown": 1}
    sdk.put_object(B, b"1", "later")
    cos.settings.behaviours = {"stale-listing"}
    assert sizes(sdk) == {"shown": 1}
    cos.settings.listing_lag_seconds = 0
    assert sizes(sdk) == {"later": 1, "shown": 1}
    cos.settings.listing_lag_seconds = LAG
    assert sizes(sdk) == {"later": 1, "shown": 1}
