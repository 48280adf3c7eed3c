"""What a client does while a reply is bent, and what must hold if it is told of a success.

A scene sets up, makes its requests inside `bent()`, and checks the answers. An error inside
`bent()` ends it, unless that error denies that something exists.
"""

from hashlib import md5

from tests.support.clients import refusal
from tests.support.uploads import random_bytes

SCENES = {}
SMALL, LARGE = b"0123456789abcdefghij", random_bytes(100_000, seed=1)
NAMES = ["a b", "a+b", "c%41", "d/e", "d/f"]
# A plausible other value, or no value where a reply may have none, looks like the truth.
OTHER = ("altered", "garbled")
OTHER_OR_NONE = (*OTHER, "dropped", "emptied")
# JSS's tags are in a record, which is found by the ETag in a HEAD.
TAGS_BY_ETAG = {"jss": {"header_etag": OTHER}}
# COS has no known formula for the ETag of a merge.
MERGED_ETAG = {"cos": {"field_etag": OTHER}}


def scene(*, versioned=False, lacking=(), by=None, **passed_on):
    """`passed_on` names the values that have no second source, and the bends that cannot show.

    `by` has more of them for single dialects.
    """

    def register(play):
        play.is_versioned, play.lacking = versioned, lacking
        play.passed_on, play.passed_on_by = passed_on, by or {}
        SCENES[play.__name__] = play
        return play

    return register


def etag_of(data):
    return f'"{md5(data).hexdigest()}"'


def holds(place, data, reply, name="k"):
    stored = place.get(name)
    assert stored["Body"].read() == data
    assert reply["ETag"] == stored["ETag"]


def is_absent(place, name="k"):
    return refusal(place.head, name)[0] == 404


def pages(place, operation, size, **more):
    paginator = place.s3.get_paginator(operation)
    return list(paginator.paginate(**place.under(), PaginationConfig={"PageSize": size}, **more))


def rows(found, kind):
    return [row for page in found for row in page.get(kind, [])]


# Reads


def _read(place, bent, data, wanted, **more):
    place.put("k", data)
    with bent():
        reply = place.get(**more)
        body = reply["Body"].read()
    assert body == data[wanted]
    return reply


@scene()
def read_small(place, bent):
    _read(place, bent, SMALL, slice(None))


@scene()
def read_large(place, bent):
    _read(place, bent, LARGE, slice(None))


@scene()
def read_a_range(place, bent):
    _read(place, bent, SMALL, slice(2, 10), Range="bytes=2-9")


@scene()
def read_the_start(place, bent):
    _read(place, bent, SMALL, slice(8), Range="bytes=0-7")


@scene()
def read_the_end(place, bent):
    _read(place, bent, SMALL, slice(-5, None), Range="bytes=-5")


@scene(by={"s3": {"body_whole": ("cut", "repeated")}})  # it has no digest there
def read_a_merged_object(place, bent):
    place.upload().put(1, SMALL).complete()
    with bent():
        body = place.read()
    assert body == SMALL


@scene(versioned=True)
def read_an_old_version(place, bent):
    old = place.put("k", SMALL)["VersionId"]
    place.put("k", b"newer")
    with bent():
        body = place.read(VersionId=old)
    assert body == SMALL


@scene(etag=OTHER, content_length=("altered",))
def look(place, bent):
    place.put("k", SMALL)
    with bent():
        reply = place.head()
    assert (reply["ContentLength"], reply["ETag"]) == (len(SMALL), etag_of(SMALL))


@scene()
def read_what_is_missing(place, bent):
    with bent(may_be_absent=True):
        place.read()
    raise AssertionError("a missing key was read")


@scene()
def look_for_what_is_missing(place, bent):
    with bent(may_be_absent=True):
        place.head()
    raise AssertionError("a missing key was found")


@scene(key=OTHER, value=OTHER_OR_NONE, by=TAGS_BY_ETAG)
def read_tags(place, bent):
    place.put(Tagging="colour=red")
    with bent():
        reply = place.s3.get_object_tagging(**place.at())
    assert reply["TagSet"] == [{"Key": "colour", "Value": "red"}]


@scene(versioned=True, status=("dropped", "emptied"))
def read_versioning(place, bent):
    with bent():
        reply = place.s3.get_bucket_versioning(Bucket=place.bucket)
    assert reply.get("Status") == "Enabled"


# Listings


@scene(key=OTHER, size=("altered",), etag=OTHER_OR_NONE)
def list_in_pages(place, bent):
    for name in NAMES:
        place.put(name, SMALL)
    with bent():
        found = rows(pages(place, "list_objects_v2", 2), "Contents")
    assert [row["Key"] for row in found] == [place.key(name) for name in NAMES]
    assert {(row["Size"], row["ETag"]) for row in found} == {(len(SMALL), etag_of(SMALL))}


@scene(key=OTHER, prefix=("altered", "contradicted", "preceded"))
def list_a_folder(place, bent):
    for name in ("a", "d/e", "f/g"):
        place.put(name)
    with bent():
        found = pages(place, "list_objects_v2", 1000, Delimiter="/")
    assert [row["Key"] for row in rows(found, "Contents")] == [place.key("a")]
    folders = [row["Prefix"] for row in rows(found, "CommonPrefixes")]
    assert folders == [place.key("d/"), place.key("f/")]


@scene(versioned=True, key=OTHER, versionid=OTHER_OR_NONE, status=("dropped", "emptied"))
def list_versions(place, bent):
    written = [place.put()["VersionId"] for _ in range(2)]
    marker = place.delete()["VersionId"]
    with bent():
        found = pages(place, "list_object_versions", 1000)
    shown = [(row["VersionId"], row["IsLatest"]) for row in rows(found, "Versions")]
    assert shown == [(each, False) for each in reversed(written)]
    assert [(row["VersionId"], row["IsLatest"]) for row in rows(found, "DeleteMarkers")] == [
        (marker, True)
    ]


@scene(key=OTHER, uploadid=OTHER)
def list_uploads(place, bent):
    uploads = [place.upload(name) for name in NAMES[:3]]
    with bent():
        found = rows(pages(place, "list_multipart_uploads", 1000), "Uploads")
    assert [(row["Key"], row["UploadId"]) for row in found] == [
        (upload.where["Key"], upload.id) for upload in uploads
    ]


@scene(partnumber=("altered",), size=("altered",), etag=OTHER)
def list_parts(place, bent):
    upload = place.upload().put(1, SMALL).put(2, SMALL)
    with bent():
        found = place.s3.list_parts(**upload.where).get("Parts", [])
    assert [(row["PartNumber"], row["Size"]) for row in found] == [(1, 20), (2, 20)]
    assert {row.get("ETag") for row in found} <= {etag_of(SMALL), None}


# Writes


@scene()
def put_small(place, bent):
    with bent():
        reply = place.put("k", SMALL)
    holds(place, SMALL, reply)


@scene(etag=("altered",))
def put_streamed(place, bent):
    with bent():
        reply = place.put("k", LARGE)
    holds(place, LARGE, reply)


@scene(versioned=True, version_id=OTHER_OR_NONE)
def put_a_version(place, bent):
    with bent():
        reply = place.put("k", SMALL)
    assert reply.get("VersionId") == place.head()["VersionId"]


@scene(lacking=("cos", "jss"))
def create_what_exists(place, bent):
    place.put("k", SMALL)
    try:
        with bent():
            place.put("k", b"other", IfNoneMatch="*")
        raise AssertionError("a create-only put succeeded on a key that exists")
    finally:
        assert place.read() == SMALL


@scene(by={"s3": {"header_etag": ("altered",)}})
def copy(place, bent):
    place.put("source", SMALL)
    with bent():
        reply = place.copy("source", "k")
    holds(place, SMALL, reply["CopyObjectResult"])


@scene()
def copy_what_is_missing(place, bent):
    with bent(may_be_absent=True):
        place.copy("source", "k")
    raise AssertionError("a missing key was copied")


@scene()
def delete(place, bent):
    place.put()
    with bent():
        place.delete()
    assert is_absent(place)


@scene()
def delete_many(place, bent):
    for name in "ab":
        place.put(name)
    with bent():
        reply = place.delete_many([{"Key": place.key(name)} for name in "ab"])
    assert len(reply.get("Deleted", []) + reply.get("Errors", [])) == 2
    for row in reply.get("Deleted", []):
        assert is_absent(place, row["Key"].removeprefix(place.prefix))


@scene(status=("404",), by=TAGS_BY_ETAG)
def set_tags(place, bent):
    place.put("k", SMALL)
    tags = [{"Key": "colour", "Value": "red"}]
    with bent():
        place.s3.put_object_tagging(**place.at(), Tagging={"TagSet": tags})
    assert place.s3.get_object_tagging(**place.at())["TagSet"] == tags
    assert place.read() == SMALL


# Multipart uploads


@scene(uploadid=OTHER)
def begin_an_upload(place, bent):
    with bent():
        upload = place.upload()
    holds(place, SMALL, upload.put(1, SMALL).complete())


@scene(by=MERGED_ETAG)
def upload_a_part(place, bent):
    upload = place.upload()
    with bent():
        reply = upload.put(1, LARGE).complete()
    holds(place, LARGE, reply)


@scene(by=MERGED_ETAG)
def copy_a_part(place, bent):
    place.put("source", SMALL)
    upload = place.upload()
    with bent():
        reply = place.s3.upload_part_copy(
            **upload.where, PartNumber=1, CopySource=place.at("source"), CopySourceRange="bytes=2-9"
        )
        reply = upload.complete([{"PartNumber": 1, "ETag": reply["CopyPartResult"]["ETag"]}])
    holds(place, SMALL[2:10], reply)


@scene(by=MERGED_ETAG)
def complete(place, bent):
    place.put("k", b"older")
    upload = place.upload().put(1, SMALL)
    with bent():
        reply = upload.complete()
    holds(place, SMALL, reply)


@scene()
def complete_again(place, bent):
    upload = place.upload().put(1, SMALL)
    upload.complete()
    with bent():
        reply = upload.complete()
    holds(place, SMALL, reply)


@scene()
def complete_with_a_wrong_part(place, bent):
    upload = place.upload().put(1, SMALL)
    with bent():
        upload.complete([{"PartNumber": 1, "ETag": etag_of(b"other")}])
    raise AssertionError("a part that was never sent was merged")


@scene()
def complete_what_was_aborted(place, bent):
    place.put("k", b"older")
    upload = place.upload().put(1, SMALL)
    place.s3.abort_multipart_upload(**upload.where)
    with bent(may_be_absent=True):
        upload.complete()
    raise AssertionError("an aborted upload was merged")


@scene(status=("404",))
def abort(place, bent):
    upload = place.upload().put(1, SMALL)
    with bent():
        place.s3.abort_multipart_upload(**upload.where)
    assert refusal(place.s3.list_parts, **upload.where) == (404, "NoSuchUpload")
