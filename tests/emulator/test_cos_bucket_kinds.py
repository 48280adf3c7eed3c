"""COS buckets whose kind or settings change the answers."""

import pytest

from .harness import BUCKETS

B = BUCKETS["cos"]


def test_an_accelerated_bucket_groups_by_folder_unasked(cos):
    sdk = cos.cos_sdk()
    for key in ("a", "d/b", "d/e/c"):
        sdk.put_object(B, b"", key)
    assert "x-cos-bucket-arch" not in sdk.head_bucket(B)
    cos.settings.behaviours.add("ofs-bucket")
    assert sdk.head_bucket(B)["x-cos-bucket-arch"] == "OFS"
    for prefix, key, folder in (("", "a", "d/"), ("d/", "d/b", "d/e/")):
        page = sdk.list_objects(B, Prefix=prefix)
        assert [entry["Key"] for entry in page["Contents"]] == [key]
        assert (page["CommonPrefixes"], page["Delimiter"]) == ([{"Prefix": folder}], None)
    assert cos.call("PUT", query={"versioning": ""}).error == (501, "NotImplemented")


def test_misspelt_groups_of_uploads(cos):
    cos.settings.behaviours.add("misspelt-common-prefixes")
    cos.initiate("d/k")
    page = cos.cos_sdk().list_multipart_uploads(B, Delimiter="/")
    assert (page["CommonPrefixs"], "CommonPrefixes" in page) == ({"Prefix": "d/"}, False)


@pytest.mark.parametrize("status", [301, 302, 307])
def test_origin_pull_redirects_reads_of_missing_keys(cos, status):
    cos.settings.behaviours.add(f"origin-pull-{status}")
    for method in ("GET", "HEAD"):
        reply = cos.call(method, "a b")
        assert (reply.status, reply.body) == (status, b"")
        assert reply.headers["Location"] == "http://origin.test/a%20b"
    assert cos.call("GET", "a b", bucket="missing-1250000000").error == (404, "NoSuchBucket")
    cos.call("PUT", "a b", body=b"here")
    assert cos.call("GET", "a b").body == b"here"


def test_downloads_are_restricted_except_through_a_cname(cos):
    cos.settings.behaviours.add("restricted-downloads")
    cos.settings.cnames["files.example.test"] = B
    for key in ("app.apk", "app.ipa", "page.html"):
        cos.call("PUT", key, headers={"Content-Disposition": "inline"}, body=b"data")
        own = cos.call("GET", key, headers={"Host": "files.example.test"})
        assert (own.body, own.headers["Content-Disposition"]) == (b"data", "inline")
        assert "x-cos-force-download" not in own.headers
    for key in ("app.apk", "app.ipa"):
        assert cos.call("GET", key).error == (403, "DownloadForbidden")
        assert cos.call("HEAD", key).status == 200
    page = cos.cos_sdk().get_object(B, "page.html")
    assert (page["Content-Disposition"], page["x-cos-force-download"]) == ("attachment", "true")
    assert page["Body"].get_raw_stream().read() == b"data"


def test_the_metadata_limit_covers_all_entries_of_an_upload(cos):
    for length, status in ((1023, 200), (1024, 400)):
        headers = {"x-cos-meta-a": "v" * 1023, "x-cos-meta-b": "v" * length}
        assert cos.call("POST", "k", {"uploads": ""}, headers).status == status


def test_oss_ignores_these_switches(oss):
    oss.settings.behaviours = {"origin-pull-302", "restricted-downloads"}
    assert oss.call("GET", "app.apk").error == (404, "NoSuchKey")
