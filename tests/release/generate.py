"""Runs a release's own gateway and emulators, and keeps what they stored as test samples.

    python -m tests.release.generate CHECKOUT_OF_THE_RELEASE tests/release/COMMIT

Run it once for a release. Each archive holds an emulator's data folder and the release's answers.
"""

import argparse
import json
import os
import shutil
import subprocess
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.release import contents
from tests.support.clients import NO_RETRIES, boto_client
from tests.support.process import COMMAND, GatewayProcess, free_port
from tests.support.stack import (
    VENDOR_ACCESS_KEY,
    VENDOR_SECRET_KEY,
    backend_settings,
    gateway_settings,
)


@contextmanager
def running_release(checkout, vendor, folder):
    inside = {
        "cwd": checkout,
        "env": os.environ | {"PYTHONPATH": str(checkout), "PYTHONDONTWRITEBYTECODE": "1"},
    }
    address = f"127.0.0.1:{free_port()}"
    keys = ["--access-key", VENDOR_ACCESS_KEY, "--secret-key", VENDOR_SECRET_KEY]
    emulate = [*COMMAND, "emulate", vendor, "--listen", address, "--data", folder / "data", *keys]
    settings = gateway_settings(**contents.served_by(backend_settings(vendor, address), vendor))
    with subprocess.Popen(emulate, stdout=subprocess.PIPE, **inside) as emulator:
        try:
            assert emulator.stdout.readline(), "the emulator did not start"
            with GatewayProcess(folder, settings, **inside) as gateway:
                yield boto_client(
                    gateway.url, retries=NO_RETRIES, request_checksum_calculation="when_required"
                )
        finally:
            emulator.terminate()


def fill(s3, vendor, bucket):
    """Returns, by key, what the release answered."""
    s3.create_bucket(Bucket=bucket)
    if bucket == "versioned":
        s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    answers = {}
    for key, arguments in contents.PUTS.items():
        earlier = s3.put_object(Bucket=bucket, Key=key, Body=contents.REPLACED, Metadata={"a": "1"})
        reply = s3.put_object(Bucket=bucket, Key=key, Body=contents.put_body(key), **arguments)
        answers[key] = {"result": contents.result_of(reply), "earlier": earlier.get("VersionId")}
    for key, arguments in (contents.FINISHED | contents.OPEN).items():
        upload_id = s3.create_multipart_upload(Bucket=bucket, Key=key, **arguments)["UploadId"]
        where = {"Bucket": bucket, "Key": key, "UploadId": upload_id}
        parts = list(contents.parts_of(vendor, bucket, key).items())
        rows = [
            contents.upload_part(s3, where, number, data, arguments.get("ChecksumAlgorithm"))
            for number, data in (parts[:1] if key in contents.OPEN else parts)
        ]
        answers[key] = {"where": where, "parts": rows}
        if key in contents.FINISHED:
            reply = s3.complete_multipart_upload(**where, MultipartUpload={"Parts": rows})
            answers[key]["result"] = contents.result_of(reply)
    return answers


def without_owner(member):
    member.uid = member.gid = 0
    member.uname = member.gname = ""
    return member


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("samples", type=Path)
    arguments = parser.parse_args()
    checkout = arguments.checkout.resolve()
    shutil.copytree(checkout / "config", arguments.samples / "config", dirs_exist_ok=True)
    for vendor, buckets in contents.BUCKETS.items():
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            with running_release(checkout, vendor, folder) as s3:
                answers = {bucket: fill(s3, vendor, bucket) for bucket in buckets}
            (folder / "answers.json").write_text(json.dumps(answers, indent=1))
            with tarfile.open(arguments.samples / f"{vendor}.tar.xz", "w:xz") as archive:
                for member in ("answers.json", "data"):
                    archive.add(folder / member, member, filter=without_owner)


if __name__ == "__main__":
    main()
