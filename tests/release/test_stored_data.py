"""What earlier releases stored, and their example settings, work on today's code.

generate.py made the samples by running each release. Never make them again with a later one.
"""

import json
import re
import tarfile
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest

from gateway.commands.emulate import serving_emulator
from gateway.emulator import EmulatorSettings
from gateway.server.settings import load_settings
from tests.front.wire import CHECKSUMS, checksum
from tests.release import contents
from tests.release.contents import FINISHED, OPEN, PUTS
from tests.support.clients import NO_RETRIES, boto_client, refusal
from tests.support.stack import VENDOR_ACCESS_KEY, VENDOR_SECRET_KEY, Lab, backend_settings, listen

SAMPLES, RELEASES = Path(__file__).parent, ("8da1f25", "a87d915")
PLACES = [
    (release, vendor, bucket)
    for release in RELEASES
    for vendor, buckets in contents.BUCKETS.items()
    for bucket in buckets
]
STORED = PUTS | FINISHED


@dataclass
class OldBucket:
    s3: object
    vendor: str
    name: str
    answers: dict

    def body_of(self, key):
        if key in PUTS:
            return contents.put_body(key)
        return b"".join(contents.parts_of(self.vendor, self.name, key).values())

    def listed(self):
        rows = self.s3.list_objects_v2(Bucket=self.name).get("Contents", [])
        return {row["Key"]: (row["ETag"], row["Size"]) for row in rows}

    def open_uploads(self):
        rows = self.s3.list_multipart_uploads(Bucket=self.name).get("Uploads", [])
        return {row["Key"]: row["UploadId"] for row in rows}

    def complete(self, key, rows=None):
        answer = self.answers[key]
        parts = {"Parts": rows or answer["parts"]}
        reply = self.s3.complete_multipart_upload(**answer["where"], MultipartUpload=parts)
        return contents.result_of(reply)

    def check(self, key, body, etag, arguments, **version):
        where = {"Bucket": self.name, "Key": key, **version}
        got = self.s3.get_object(**where)
        is_intact = got["Body"].read() == body  # pytest would spend minutes on a diff
        assert is_intact, key
        for reply in (got, self.s3.head_object(**where)):
            assert (reply["ETag"], reply["ContentLength"]) == (etag, len(body)), key
            assert reply["Metadata"] == arguments.get("Metadata", {}), key
            for name in contents.CONTENT_HEADERS:
                default = "binary/octet-stream" if name == "ContentType" else None
                assert reply.get(name) == arguments.get(name, default), (key, name)
        tags = {tag["Key"]: tag["Value"] for tag in self.s3.get_object_tagging(**where)["TagSet"]}
        assert tags == (contents.TAGS if "Tagging" in arguments else {}), key


@contextmanager
def opened(folder, release, vendor, bucket):
    with tarfile.open(SAMPLES / release / f"{vendor}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    with closing(Lab(folder)) as lab:
        emulator = EmulatorSettings(vendor, folder / "data", VENDOR_ACCESS_KEY, VENDOR_SECRET_KEY)
        listener = listen()
        lab.loop.enter(serving_emulator(emulator, listener))
        backend = backend_settings(vendor, "{}:{}".format(*listener.getsockname()))
        url = lab.gateway(**contents.served_by(backend, vendor)).url
        s3 = boto_client(url, retries=NO_RETRIES, request_checksum_calculation="when_required")
        answers = json.loads((folder / "answers.json").read_text())
        yield OldBucket(s3, vendor, bucket, answers[bucket])


@pytest.fixture(params=PLACES, ids="-".join)
def old(request, tmp_path):
    with opened(tmp_path, *request.param) as bucket:
        yield bucket


def test_objects_read_list_and_complete_as_they_did(old):
    results = {key: old.answers[key]["result"] for key in STORED}
    assert old.listed() == {key: (results[key]["ETag"], len(old.body_of(key))) for key in STORED}
    for key, arguments in STORED.items():
        old.check(key, old.body_of(key), results[key]["ETag"], arguments)
    for key in FINISHED:
        assert old.complete(key) == results[key]
        assert refusal(old.complete, key, old.answers[key]["parts"][:1]) == (404, "NoSuchUpload")


def test_objects_can_be_copied_overwritten_and_deleted(old):
    s3, name = old.s3, old.name
    for key in ("put/described", "finished/described"):
        copy = s3.copy_object(Bucket=name, Key="copy", CopySource={"Bucket": name, "Key": key})
        old.check("copy", old.body_of(key), copy["CopyObjectResult"]["ETag"], STORED[key])
    # The same bytes have the same ETag, so the old metadata could cling to them.
    overwrites = {
        "put/described": (old.body_of("put/described"), {}),
        "put/bare": (b"new", contents.DESCRIBED),
        "finished/described": (b"newer", {}),
    }
    for key, (body, arguments) in overwrites.items():
        etag = s3.put_object(Bucket=name, Key=key, Body=body, **arguments)["ETag"]
        old.check(key, body, etag, arguments)
        assert old.listed()[key] == (etag, len(body))
    assert old.complete("finished/described") == old.answers["finished/described"]["result"]
    assert s3.get_object(Bucket=name, Key="finished/described")["Body"].read() == b"newer"

    for key in (*STORED, "copy"):
        s3.delete_object(Bucket=name, Key=key)
        assert refusal(s3.get_object, Bucket=name, Key=key) == (404, "NoSuchKey")
    assert old.listed() == {}
    if name == "versioned":
        for key, arguments in STORED.items():
            result = old.answers[key]["result"]
            old.check(
                key, old.body_of(key), result["ETag"], arguments, VersionId=result["VersionId"]
            )
        for key in PUTS:
            earlier = s3.get_object(Bucket=name, Key=key, VersionId=old.answers[key]["earlier"])
            assert (earlier["Body"].read(), earlier["Metadata"]) == (contents.REPLACED, {"a": "1"})


def test_open_uploads_can_be_finished(old):
    assert old.open_uploads() == {key: old.answers[key]["where"]["UploadId"] for key in OPEN}
    for key, arguments in OPEN.items():
        where, [first] = old.answers[key]["where"], old.answers[key]["parts"]
        [listed] = old.s3.list_parts(**where)["Parts"]
        assert (listed["PartNumber"], listed["ETag"]) == (first["PartNumber"], first["ETag"])
        parts, algorithm = (
            contents.parts_of(old.vendor, old.name, key),
            arguments.get("ChecksumAlgorithm"),
        )
        last = contents.upload_part(old.s3, where, max(parts), parts[max(parts)], algorithm)
        if algorithm:
            wrong = first | {f"Checksum{algorithm}": checksum(algorithm, b"other bytes")}
            assert refusal(old.complete, key, [wrong, last]) == (400, "InvalidPart")

        result = old.complete(key, [first, last])
        assert old.complete(key, [first, last]) == result
        old.check(key, old.body_of(key), result["ETag"], arguments)
        assert old.listed()[key] == (result["ETag"], len(old.body_of(key)))
        if algorithm == "CRC32":
            assert result["ChecksumCRC32"] == checksum("crc32", old.body_of(key))
        if algorithm == "SHA256":
            digests = b"".join(map(CHECKSUMS["sha256"], parts.values()))
            assert result["ChecksumSHA256"] == checksum("sha256", digests) + "-2"
    assert old.open_uploads() == {}


@pytest.mark.parametrize("dialect", ["cos", "oss", "jss", "s3"])
@pytest.mark.parametrize("release", RELEASES)
def test_the_example_settings_load(monkeypatch, release, dialect):
    """Loaded and not served, because they name the vendors' real hosts."""
    path = SAMPLES / release / "config" / f"{dialect}.yaml"
    for name in re.findall(r"\$\{(\w+)\}", path.read_text()):
        monkeypatch.setenv(name, f"value of {name}")
    settings = load_settings(path)
    assert settings.backends[settings.default_backend].dialect == dialect
    assert settings.clients[0].secret_key.get_secret_value() == "value of BACKUP_SECRET"
