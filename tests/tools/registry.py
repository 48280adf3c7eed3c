"""Docker's registry, from Debian, driven over its HTTP API as `docker push` and `pull` do."""

from contextlib import contextmanager
from subprocess import STDOUT
from urllib.request import Request, urlopen

from tests.clients.files import digest
from tests.clients.harness import Tool
from tests.clients.snippets import snippet
from tests.support.process import free_port, wait_until

MANIFEST = "application/vnd.docker.distribution.manifest.v2+json"
CONFIG = "application/vnd.docker.container.image.v1+json"
LAYER = "application/vnd.docker.image.rootfs.diff.tar.gzip"


def call(method, url, data=None, media_type="application/octet-stream"):
    headers = {"Content-Type": media_type} if data is not None else {"Accept": MANIFEST}
    with urlopen(Request(url, data, headers, method=method), timeout=600) as response:
        return response.headers, response.read()


@contextmanager
def serving_registry(home, url, bucket):
    """Yields the address of its API."""
    address, log_file = f"127.0.0.1:{free_port()}", home / "registry.log"
    storage = snippet("Docker registry", url, bucket)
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
