"""boto3: classic transfers, the CRT, HTTPS and presigned URLs."""

from urllib.parse import parse_qs, urlsplit

import pytest
import trustme

from tests.clients.files import AWKWARD, BIG, digest, digests, files, sizes
from tests.clients.harness import follow_presigned_url
from tests.clients.snippets import python_snippet
from tests.support.clients import boto_client
from tests.support.process import GatewayProcess
from tests.support.stack import gateway_settings
from tests.support.uploads import MIB

TWO_PARTS = 8 * MIB + 1


def listed(s3, bucket):
    entries = s3.list_objects_v2(Bucket=bucket).get("Contents", [])
    return {each["Key"]: each["Size"] for each in entries}


def place(folder, name):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    return str(folder / name)


def life_cycle(cloud, setup, source, back):
    s3, transfer, bucket = setup.s3, setup.transfer, cloud.bucket
    s3.create_bucket(Bucket=bucket)
    for name, path in files(source).items():
        s3.upload_file(str(path), bucket, name, Config=transfer)
    assert listed(s3, bucket) == sizes(source)
    assert cloud.stored() == digests(source)

    for name in files(source):
        s3.copy({"Bucket": bucket, "Key": name}, bucket, f"copy/{name}", Config=transfer)
        s3.download_file(bucket, f"copy/{name}", place(back, name), Config=transfer)
    assert digests(back) == digests(source)

    s3.delete_object(Bucket=bucket, Key=AWKWARD)
    rest = [{"Key": key} for key in listed(s3, bucket)]
    assert len(s3.delete_objects(Bucket=bucket, Delete={"Objects": rest})["Deleted"]) == 7
    s3.delete_bucket(Bucket=bucket)
    assert not cloud.has_bucket()


def test_classic_transfers(cloud, tree, home):
    with cloud.counting() as served:
        life_cycle(cloud, python_snippet("boto3", cloud.url), tree(TWO_PARTS), home / "back")
    assert (served["UploadPart"], served["UploadPartCopy"], served["CopyObject"]) == (2, 2, 3)


@pytest.mark.quick_on("oss")
def test_https_uploads_carry_trailers(cloud, tree, home, monkeypatch):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(home / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(home / "tls.pem")
    monkeypatch.setenv("AWS_CA_BUNDLE", str(home / "ca.pem"))
    tls = {"cert_file": str(home / "tls.pem"), "key_file": str(home / "tls.pem")}
    modes = []

    def note_mode(request, **_):
        modes.append((request.headers["X-Amz-Content-SHA256"], request.headers["X-Amz-Trailer"]))

    settings = gateway_settings({cloud.dialect: cloud.vendor.backend()}, tls=tls)
    with GatewayProcess(home, settings) as secure:
        setup = python_snippet("boto3", secure.url)
        for operation in ("PutObject", "UploadPart"):
            setup.s3.meta.events.register(f"before-send.s3.{operation}", note_mode)
        life_cycle(cloud, setup, tree(TWO_PARTS), home / "back")
        assert {line.get("code", "OK") for line in secure.log_lines()} == {"OK"}
    assert modes == [(b"STREAMING-UNSIGNED-PAYLOAD-TRAILER", b"x-amz-checksum-crc32")] * 5


def test_crt_transfers(cloud, tree, home):
    source, back, bucket = tree(TWO_PARTS), home / "back", cloud.make_bucket()
    # This manager has no classic path to fall back to: only the CRT sends its requests.
    with python_snippet("boto3 with the CRT", cloud.url).manager as manager:
        with cloud.counting() as served:
            for name, path in files(source).items():
                manager.upload(str(path), bucket, name).result()
            with (source / BIG).open("rb") as stream:
                manager.upload(stream, bucket, "stream").result()
        assert served["UploadPart"] == 4
        assert cloud.stored() == digests(source) | {"stream": digests(source)[BIG]}

        # The CRT starts with a ranged read, which S3 too refuses on an empty object.
        cloud.expected_refusals.add(("GetObject", "InvalidRange"))
        for name in files(source):
            manager.download(bucket, name, place(back, name)).result()
        assert digests(back) == digests(source)

        for name in (*files(source), "stream"):
            manager.delete(bucket, name).result()
    assert cloud.stored() == {}


@pytest.mark.parametrize("version", ["default", "s3v4"])
def test_presigned_links(cloud, version):
    if version == "default":
        s3, mark = python_snippet("boto3", cloud.url).s3, "AWSAccessKeyId"
    else:
        s3, mark = boto_client(cloud.url, signature_version=version), "X-Amz-Signature"
    key = f"照片/{AWKWARD}"
    where = {"Bucket": cloud.make_bucket(), "Key": key}
    put, get = (s3.generate_presigned_url(each, where) for each in ("put_object", "get_object"))
    assert all(mark in parse_qs(urlsplit(link).query) for link in (put, get))
    follow_presigned_url(put, b"by link")
    assert cloud.stored() == {key: digest(b"by link")}
    assert follow_presigned_url(get) == b"by link"
