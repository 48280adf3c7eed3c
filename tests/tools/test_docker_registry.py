"""Docker's registry."""

import json

import pytest

from tests.clients.files import digest
from tests.support.uploads import MIB, random_bytes
from tests.tools.registry import CONFIG, LAYER, MANIFEST, call, push_blob, serving_registry


@pytest.fixture
def registry(cloud, home):
    cloud.expected_refusals.add(("GetObject", "NoSuchKey"))
    with serving_registry(home, cloud.url, cloud.make_bucket()) as api:
        yield api


def test_push_and_pull(cloud, registry):
    # The registry uploads in parts of 10 MiB, and above 32 MiB it also copies in parts.
    image, config, layer = f"{registry}/team/app", b'{"os": "linux"}', random_bytes(33 * MIB)
    manifest = {"schemaVersion": 2, "mediaType": MANIFEST}
    manifest["config"] = push_blob(image, CONFIG, config)
    with cloud.counting() as served:
        manifest["layers"] = [push_blob(image, LAYER, layer)]
    assert served["UploadPart"] >= 3
    assert served["UploadPartCopy"] >= 2
    call("PUT", f"{image}/manifests/v1", json.dumps(manifest).encode(), MANIFEST)

    assert json.loads(call("GET", f"{registry}/_catalog")[1]) == {"repositories": ["team/app"]}
    assert json.loads(call("GET", f"{image}/tags/list")[1])["tags"] == ["v1"]
    assert json.loads(call("GET", f"{image}/manifests/v1")[1]) == manifest
    for blob in (config, layer):
        assert digest(call("GET", f"{image}/blobs/sha256:{digest(blob)}")[1]) == digest(blob)
    assert cloud.stored("docker/registry/v2/repositories/team/app/_uploads/") == {}
