"""CopyObject and UploadPartCopy."""

from datetime import timedelta

import pytest

from tests.support.clients import refusal
from tests.support.uploads import random_bytes

DATA = b"0123456789"
OLD = {"Metadata": {"from": "source"}, "ContentType": "text/x-old", "Tagging": "t=old"}
NEW = {"Metadata": {"from": "request"}, "ContentType": "text/x-new", "Tagging": "t=new"}


def copy_part(place, upload, number, source, **extra):
    reply = place.s3.upload_part_copy(
        **upload.where, PartNumber=number, CopySource=place.at(source), **extra
    )
    upload.replies[number] = reply["CopyPartResult"]


@pytest.mark.needs("attributes")
@pytest.mark.parametrize("tagging", ["COPY", "REPLACE"])
@pytest.mark.parametrize("metadata", ["COPY", "REPLACE"])
def test_the_metadata_directive(place, metadata, tagging):
    place.put("source", DATA, **OLD)
    result = place.copy("source", "k", MetadataDirective=metadata, TaggingDirective=tagging, **NEW)
    got, expected = place.get(), OLD if metadata == "COPY" else NEW
    assert got["Metadata"] == expected["Metadata"]
    assert got["ContentType"] == expected["ContentType"]
    assert (got["Body"].read(), got["ETag"]) == (DATA, result["CopyObjectResult"]["ETag"])


@pytest.mark.needs("attributes")
@pytest.mark.parametrize("tagging", ["COPY", "REPLACE"])
@pytest.mark.parametrize("metadata", ["COPY", "REPLACE"])
def test_the_tagging_directive(place, metadata, tagging):
    place.put("source", DATA, **OLD)
    place.copy("source", "k", MetadataDirective=metadata, TaggingDirective=tagging, **NEW)
    assert place.tags() == {"t": "old" if tagging == "COPY" else "new"}


@pytest.mark.needs("attributes")
def test_a_copy_without_tags_takes_a_new_content_type(place):
    """With tags, a copy may go through the gateway and never meet the backend's own."""
    place.put("source", DATA, ContentType="text/x-old")
    place.copy("source", "k", MetadataDirective="REPLACE", ContentType="text/x-new")
    assert place.head()["ContentType"] == "text/x-new"


@pytest.mark.needs("attributes")
def test_a_copy_onto_itself(place):
    place.put("k", DATA, Metadata={"from": "source"})
    assert refusal(place.copy, "k", "k") == (400, "InvalidRequest")
    place.copy("k", "k", MetadataDirective="REPLACE", Metadata={"mtime": "1"})
    got = place.get()
    assert (got["Metadata"], got["Body"].read()) == ({"mtime": "1"}, DATA)


def test_source_conditions(place):
    place.put("source", DATA)
    head = place.head("source")
    before = head["LastModified"] - timedelta(hours=1)

    def copy(**conditions):
        named = {f"CopySource{name}": value for name, value in conditions.items()}
        return place.copy("source", "k", **named)

    for conditions in (
        {"IfMatch": '"other"'},
        {"IfNoneMatch": head["ETag"]},
        {"IfModifiedSince": head["LastModified"]},
        {"IfUnmodifiedSince": before},
    ):
        assert refusal(copy, **conditions) == (412, "PreconditionFailed")
    assert refusal(place.head)[0] == 404
    assert copy(IfMatch=head["ETag"], IfUnmodifiedSince=before)["CopyObjectResult"]["ETag"]


def test_a_missing_source(place):
    assert refusal(place.copy, "nothing", "k") == (404, "NoSuchKey")


@pytest.mark.parametrize(
    "create",
    [
        pytest.param({}, id="plain"),
        pytest.param(
            {"ChecksumAlgorithm": "SHA256"}, id="checksum", marks=pytest.mark.needs("records")
        ),
    ],
)
def test_part_copies(place, min_part, create):
    data = random_bytes(min_part + 100)
    place.put("big", data)
    place.put("small", DATA)
    upload = place.upload(**create)
    copy_part(place, upload, 1, "big", CopySourceRange=f"bytes=50-{min_part + 49}")
    copy_part(place, upload, 2, "small")
    upload.complete(upload.parts(*(["ChecksumSHA256"] if create else [])))
    assert upload.stored() == data[50:-50] + DATA


def test_a_part_copy_with_a_bad_range_is_refused(place):
    place.put("source", DATA)
    upload = place.upload()
    for bad in ("bytes=0-10", "bytes=5-", "bytes=9-2", "0-5"):
        answer = refusal(copy_part, place, upload, 1, "source", CopySourceRange=bad)
        assert answer == (400, "InvalidArgument"), bad
