"""Two replicas behind nginx, set up as the deployment page says."""

import itertools

import pytest

from tests.deploy.chart import documented
from tests.deploy.tools import events, listener_tls, nginx_command, repeating, serving
from tests.support.clients import NO_RETRIES, boto_client
from tests.support.process import free_port, wait_until
from tests.support.uploads import MIB, Upload, random_bytes

pytestmark = pytest.mark.slow


@pytest.fixture
def vendor(lab):
    return lab.vendor("cos", merge_seconds=1.5)


def documented_site(port, replicas, tls):
    site = documented("nginx").replace("listen 443", f"listen 127.0.0.1:{port}")
    site = site.replace("/etc/nginx/s3.crt", tls["cert_file"])
    site = site.replace("/etc/nginx/s3.key", tls["key_file"])
    for number, replica in enumerate(replicas, 1):
        site = site.replace(f"10.0.0.{number}:9000", replica.url.removeprefix("http://"))
    return site


def test_restarting_each_replica_fails_no_upload(launch, authority, ca_file, tmp_path):
    settings = {"complete": {"hold_seconds": 0.5, "keepalive_seconds": 0.2}}
    replicas, port = [launch(**settings), launch(**settings)], free_port()
    url, tls = f"https://127.0.0.1:{port}", listener_tls(tmp_path / "tls", authority)
    s3 = boto_client(url, verify=ca_file, retries=NO_RETRIES)
    bucket, numbers, finished = replicas[0].new_bucket(), itertools.count(), []

    def multipart():
        key = f"parts {next(numbers)}"
        upload = Upload(s3, bucket, key).fill(2 * MIB, 2 * MIB, 1000)
        assert upload.complete()["Location"] == f"{url}/{bucket}/{key.replace(' ', '%20')}"
        assert upload.stored() == upload.data
        finished.append(key)

    def single():
        where, data = {"Bucket": bucket, "Key": f"put {next(numbers)}"}, random_bytes(300_000)
        s3.put_object(**where, Body=data, Metadata={"with.dot": "1"})
        assert s3.get_object(**where)["Body"].read() == data
        s3.delete_object(**where)

    def wait_for_uploads_through(replica):
        wanted = len(finished) + 2
        wait_until(lambda: len(finished) >= wanted)
        wait_until(lambda: replica.metric("s3gateway_requests_total", operation="UploadPart"))
        wait_until(lambda: replica.metric("s3gateway_requests_in_flight"))

    with (
        serving(nginx_command(tmp_path, documented_site(port, replicas, tls)), port),
        repeating(multipart, multipart, multipart, single, single),
    ):
        for replica in replicas * 3:
            wait_for_uploads_through(replica)
            replica.process.terminate()
            assert replica.process.wait(60) == 0
            replica.start()
        wait_for_uploads_through(replicas[-1])

    for replica in replicas:
        assert {line["code"] for line in events(replica, "request")} == {"OK"}
