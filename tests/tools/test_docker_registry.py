"""Docker's registry, from Debian, driven over its HTTP API as `docker push` and `pull` do."""

import json
from subprocess import STDOUT
from urllib.error import HTTPError
from urllib.request import Request, urlopen

import pytest

from tests.clients.files import digest
from tests.clients.harness import Tool
from tests.clients.snippets import snippet
from tests.support.process import free_port, wait_until
from tests.support.uploads import MIB, random_bytes

MANIFEST = "application/vnd.docker.distribution.manifest.v2+json"
CONFIG = "application/vnd.docker.container.image.v1+json"
LAYER = "application/vnd.docker.image.rootfs.diff.tar.gzip"


def call(method, url, data=None, media_type="application/octet-stream"):
    headers = {"Content-Type": media_type} if data is not None else {"Accept": MANIFEST}
    try:
        with urlopen(Request(url, data, headers, method=method), timeout=120) as response:
            return response.headers, response.read()
    except HTTPError as error:
        pytest.fail(f"{method} {url}: {error.code} {error.read()}")


@pytest.fixture
def registry(cloud, home):
    cloud.expected_refusals.add(("GetObject", "NoSuchKey"))
    address, log_file = f"127.0.0.1:{free_port()}", home / "registry.log"
    storage = snippet("Docker registry", cloud.url, cloud.make_bucket())
    config = {"config.yml": f"version: 0.1\nhttp: {{addr: '{address}'}}\n{storage}"}
    tool = Tool(home, "docker-registry", config=config)
    with log_file.open("wb") as log:
        server = tool.start("serve", "config.yml", stdout=log, stderr=STDOUT)
    try:
        wait_until(lambda: "listening on" in log_file.read_text() or server.poll() is not None)
        assert server.poll() is None, log_file.read_text()
        yield f"http://{address}/v2"
    finally:
        server.kill()
        server.wait()
        print(log_file.read_text())  # shown if the test failed


def push_blob(image, media_type, data):
    name = f"sha256:{digest(data)}"
    headers, _ = call("POST", f"{image}/blobs/uploads/", b"")
    headers, _ = call("PATCH", headers["Location"], data)
    call("PUT", f"{headers['Location']}&digest={name}", b"")
    return {"mediaType": media_type, "size": len(data), "digest": name}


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
