"""`make test-live` on each store: it passes but for the store's limits, and leaves nothing."""

import re

import yaml

from tests.live.harness import COMMAND, finish, started
from tests.support import stores
from tests.support.place import Place
from tests.support.stack import gateway_settings


def holdings(store, bucket):
    """Asked directly. MinIO would also list the uploads that other tests have left elsewhere."""
    pages = store.s3.get_paginator("list_objects_v2").paginate(Bucket=bucket)
    objects = {(each["Key"], each["ETag"]) for page in pages for each in page.get("Contents", [])}
    listed = store.s3.list_multipart_uploads(Bucket=bucket).get("Uploads", [])
    uploads = {(each["Key"], each["UploadId"]) for each in listed}
    return objects, {each for each in uploads if each[0].startswith(("open", "s3-gateway-live-"))}


def test_the_bucket_is_left_as_it_was_found(store, lab, tmp_path):
    backends, config = {store.name: store.backend()}, tmp_path / "gateway.yaml"
    locks = {"locks": {"file": "locks"}} if stores.needs_locks(store.name) else {}
    config.write_text(yaml.safe_dump(gateway_settings(backends, **locks)))
    gateway = lab.gateway(backends)
    theirs = Place(gateway.s3, gateway.raw, gateway.new_bucket())
    theirs.put()
    theirs.upload("whole", ChecksumAlgorithm="CRC32").put(1, b"x").complete()
    theirs.upload("open").put(1, b"x")
    before, report = holdings(store, theirs.bucket), tmp_path / "report.txt"
    assert all(before)

    given = {"config": config, "bucket": theirs.bucket, "report": report, "store": store.name}
    with started([*COMMAND, *(f"--{name}={given[name]}" for name in given)]) as process:
        status, output = finish(process)
    assert holdings(store, theirs.bucket) == before
    assert "Nothing is left." in output, output
    assert status == 0, output
    assert int(re.search(r"Passed: (\d+)", output)[1]) > 120
