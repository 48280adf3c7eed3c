"""Slow replies behind an nginx that has its default buffering and its default HTTP version."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from urllib3.exceptions import HTTPError

from tests.clients.snippets import python_snippet
from tests.complete.test_client_habits import minio_upload
from tests.deploy.tools import nginx_command, serving
from tests.matrix.troubles import refused_late
from tests.support.clients import NO_RETRIES, boto_client
from tests.support.process import free_port, wait_until
from tests.support.stack import CLOUDS
from tests.support.uploads import Upload

pytestmark = pytest.mark.slow


@pytest.fixture(params=CLOUDS)
def vendor(request, lab):
    return lab.vendor(request.param, proxied=True)


@pytest.fixture
def gateway(launch):
    return launch()


@pytest.fixture
def url(gateway, tmp_path):
    port = free_port()
    site = f"""server {{
        listen 127.0.0.1:{port}; client_max_body_size 0;
        location / {{ proxy_pass {gateway.url}; proxy_set_header Host $http_host; }}
    }}"""
    with serving(nginx_command(tmp_path, site), port):
        yield f"http://127.0.0.1:{port}"


def test_the_spaces_reach_the_client(vendor, url):
    s3 = boto_client(url, read_timeout=14, retries=NO_RETRIES)
    s3.create_bucket(Bucket="photos")
    upload, vendor.emulator.merge_seconds = Upload(s3, "photos", "k").put(1, b"new"), 28
    upload.complete()
    assert upload.stored() == b"new"


def test_a_reply_that_is_broken_off_does_not_end_well(vendor, url):
    boto_client(url).create_bucket(Bucket="photos")
    refused_late(vendor, "upload")
    with pytest.raises(HTTPError):
        minio_upload(url, "photos")


def test_nor_does_one_whose_gateway_dies(vendor, gateway, url):
    """pyarrow takes a 200 that has no document for a success."""
    gateway.s3.create_bucket(Bucket="photos")
    vendor.emulator.merge_seconds = 60
    stream = python_snippet("pyarrow", url).s3.open_output_stream("photos/k")
    stream.write(b"new")
    with ThreadPoolExecutor(1) as pool:
        closing = pool.submit(stream.close)
        wait_until(lambda: gateway.metric("s3gateway_keepalives_total"))
        gateway.kill()
        assert isinstance(closing.exception(), OSError)
