"""What format 1 stored must open in every later release. Never edit these literals."""

import hashlib
import json

import pytest

from gateway.s3.model import NO_ENCRYPTION, UNCONDITIONAL, Attributes, Part
from gateway.s3.model import Upload as UploadName
from gateway.store.records.store import RecordStore
from tests.support.clients import refusal

ETAG = "8d777f385d3dfec8815d20f7496026dc"  # of b"data"
LIST = hashlib.sha256(f"1:{ETAG}\n".encode()).hexdigest()
PARTS = {"Parts": [{"PartNumber": 1, "ETag": ETAG, "ChecksumCRC32": "rfPzYw=="}]}
ENCRYPTION = {
    "algorithm": "",
    "kms_key_id": "",
    "kms_context": "",
    "bucket_key": "",
    "customer_algorithm": "",
    "customer_key_md5": "",
}
ATTRIBUTES = {
    "content_headers": {"content-type": "text/plain", "content-language": "de"},
    "metadata": {"a_b": "c"},
    "tags": {"t": "1"},
    "encryption": ENCRYPTION,
}
UPLOAD = {
    "format": 1,
    "key": "k",
    "marker": "0123abcd",
    "acl": "",
    "storage_class": "",
    "checksum_algorithm": "CRC32",
    "checksum_type": "FULL_OBJECT",
    "staged": False,
    "attributes": ATTRIBUTES,
}
ATTEMPT = {
    "format": 1,
    "part_list": LIST,
    "part_count": 1,
    "size": 4,
    "layout": f"4:{ETAG}",
    "started": 1797730000.5,
    "expected_etag": None,
    "checksum": ["CRC32", "rfPzYw=="],
    "predecessor": None,
    "twin_maker": None,
}
RESULT = {
    "format": 1,
    "part_list": LIST,
    "etag": "e-1",
    "version_id": "v",
    "encryption": ENCRYPTION,
}
RECEIPT = f"parts/00001.{ETAG}.CRC32.adf3f363"


def plant_upload(stack, bucket, records, *, with_part=True, merged=False):
    """Makes an upload at the vendor, with these records. Returns how boto3 names it."""

    async def plant(direct):
        dialect = direct.dialect
        create = dialect.create_upload(direct.name, "k", Attributes())
        if stack.dialect == "cos":
            create.headers["x-cos-meta-s3gw-upload"] = "0123abcd"
        upload = UploadName(direct.name, "k", (await direct.run(create))[0])
        if with_part:
            put = dialect.upload_part(upload, 1, NO_ENCRYPTION)
            put.body = b"data"
            await direct.run(put)
        if merged:
            parts = [Part(1, ETAG)]
            await direct.run(dialect.complete_upload(upload, parts, Attributes(), UNCONDITIONAL))
        folder = hashlib.sha256(f"{upload.id}\nk".encode()).hexdigest()[:40]
        for name, content in records.items():
            is_json = isinstance(content, dict)
            body = json.dumps(content | {"upload_id": upload.id}).encode() if is_json else content
            await RecordStore(direct).write(f"uploads/{folder}/{name}", body)
        return upload.id

    upload_id = stack.lab.behind_the_gateway(stack.vendor, bucket, plant)
    return {"Bucket": bucket, "Key": "k", "UploadId": upload_id, "MultipartUpload": PARTS}


@pytest.mark.on("jss")
def test_an_open_upload(stack, s3, bucket):
    where = plant_upload(stack, bucket, {"upload": UPLOAD | {"marker": ""}, RECEIPT: b""})
    assert s3.complete_multipart_upload(**where)["ChecksumCRC32"] == "rfPzYw=="
    assert s3.head_object(Bucket=bucket, Key="k")["Metadata"] == {"a_b": "c"}


@pytest.mark.on("cos")
def test_a_staged_upload(stack, s3, bucket):
    records = {"upload": UPLOAD | {"staged": True}, RECEIPT: b"", "staged/00001": b"data"}
    s3.complete_multipart_upload(**plant_upload(stack, bucket, records, with_part=False))
    assert s3.get_object(Bucket=bucket, Key="k")["Body"].read() == b"data"


@pytest.mark.on("cos")
def test_a_merged_upload_with_and_without_its_result(stack, s3, bucket):
    records = {"upload": UPLOAD, RECEIPT: b"", f"attempts/{LIST}": ATTEMPT}
    proven = s3.complete_multipart_upload(**plant_upload(stack, bucket, records, merged=True))
    assert proven["ETag"] == s3.head_object(Bucket=bucket, Key="k")["ETag"]
    where = plant_upload(stack, bucket, records | {"result": RESULT}, merged=True)
    repeat = s3.complete_multipart_upload(**where)
    assert (repeat["ETag"], repeat["VersionId"], repeat["ChecksumCRC32"]) == (
        '"e-1"',
        "v",
        "rfPzYw==",
    )


@pytest.mark.on("cos")
@pytest.mark.parametrize("record", [UPLOAD | {"format": 2}, b"not json"], ids=["newer", "damaged"])
def test_a_record_that_cannot_be_read_is_never_guessed_at(stack, s3, bucket, record):
    where = plant_upload(stack, bucket, {"upload": record})
    assert refusal(s3.complete_multipart_upload, **where) == (500, "InternalError")


def plant_object(stack, bucket, headers, records):
    async def plant(direct):
        put = direct.dialect.put_object(direct.name, "k", Attributes())
        put.body = b"data"
        put.headers |= headers
        await direct.run(put)
        for name, body in records.items():
            await RecordStore(direct).write(name, body)

    stack.lab.behind_the_gateway(stack.vendor, bucket, plant)


@pytest.mark.on("jss")
def test_an_object_record(stack, s3, bucket):
    record = {"format": 1, "key": "k", "etag": ETAG, "written": 1797730000.5, "part_count": 3}
    body = json.dumps(record | {"upload_id": "u", "attributes": ATTRIBUTES}).encode()
    plant_object(stack, bucket, {}, {f"objects/k.{ETAG}": body.ljust(65539)})
    got = s3.get_object(Bucket=bucket, Key="k")
    assert (got["Metadata"], got["ContentLanguage"], got["TagCount"]) == ({"a_b": "c"}, "de", 1)
    assert got["ETag"] == s3.list_objects(Bucket=bucket)["Contents"][0]["ETag"] == f'"{ETAG}-3"'


@pytest.mark.on("oss")
def test_names_in_object_metadata(stack, s3, bucket):
    stored = {"s3gw-n-a-5fb": "c", "s3gw-upload": "0123", "s3gw-h-content-language": "d%65"}
    plant_object(stack, bucket, {f"x-oss-meta-{name}": stored[name] for name in stored}, {})
    head = s3.head_object(Bucket=bucket, Key="k")
    assert (head["Metadata"], head["ContentLanguage"]) == ({"a_b": "c"}, "de")
