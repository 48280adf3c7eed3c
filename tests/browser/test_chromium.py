"""A real browser, on a page from another loopback origin. Its part is in steps.js."""

import hashlib
import json
import os
import queue
import shutil
import signal
import subprocess
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from tests.browser.page import BLOCKS, BUCKET, example_form, example_settings
from tests.complete.helpers import QUICK
from tests.support.clients import boto_client
from tests.support.stack import CLOUDS, MIN_PART
from tests.support.uploads import Upload

pytestmark = pytest.mark.slow

STEPS = (Path(__file__).parent / "steps.js").read_text()
FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--no-proxy-server"),
    "--disable-dev-shm-usage",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    *(["--no-sandbox"] if os.geteuid() == 0 else []),  # it will not start as root otherwise
]
FILE_NAME, FILE = '照片 "1".txt', b"ab" * 100_000


class Site(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/html; charset=utf-8")
        self.end_headers()
        self.wfile.write(self.server.page.encode() if self.path == "/" else b"done")

    def do_POST(self):
        self.server.results.put(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        self.do_GET()

    def log_message(self, *arguments):
        pass


@contextmanager
def site():
    with ThreadingHTTPServer(("127.0.0.1", 0), Site) as server:
        server.origin, server.results = f"http://127.0.0.1:{server.server_port}", queue.Queue()
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def visit(server, given, folder):
    """What the steps return when Chromium runs them on the site's page."""
    server.page = f"""<!doctype html><body><script>{BLOCKS["js"]}{STEPS}
        run({json.dumps(given)}).then((result) =>
          fetch("/result", {{ method: "POST", body: JSON.stringify(result) }}));</script>"""
    chromium = shutil.which("chromium")
    assert chromium, "install Chromium: scripts/install-debian chromium"
    command = [chromium, *FLAGS, f"--user-data-dir={folder}", server.origin]
    environment = {"PATH": os.environ["PATH"], "HOME": str(folder)}
    with subprocess.Popen(command, env=environment, start_new_session=True) as browser:
        try:
            return server.results.get(timeout=120)
        finally:
            os.killpg(browser.pid, signal.SIGKILL)


def signed_for(gateway, dialect, origin):
    s3 = boto_client(gateway.url, signature_version="s3v4")
    parts = Upload(s3, BUCKET, "parts").where
    back = {"success_action_redirect": f"{origin}/done"}

    def link(operation, **parameters):
        return s3.generate_presigned_url(operation, {"Bucket": BUCKET, **parameters})

    return {
        "get": link("get_object", Key="there"),
        "missing": link("get_object", Key="missing"),
        "put": link("put_object", Key="put", ContentType="text/x-note"),
        "parts": [link("upload_part", **parts, PartNumber=number) for number in (1, 2)],
        "partSize": MIN_PART[dialect],
        "complete": link("complete_multipart_upload", **parts),
        "form": example_form(gateway.url),
        "htmlForm": s3.generate_presigned_post(BUCKET, "html/${filename}", dict(back), [back]),
    }


def contents(s3):
    keys = [each["Key"] for each in s3.list_objects_v2(Bucket=BUCKET)["Contents"]]
    return {key: etag(s3.get_object(Bucket=BUCKET, Key=key)["Body"].read()) for key in keys}


def etag(data):
    return f'"{hashlib.md5(data).hexdigest()}"'


@pytest.mark.parametrize("cloud", CLOUDS)
def test_an_allowed_origin_works_and_another_is_blocked(lab, cloud, tmp_path):
    with site() as allowed, site() as other:
        # The merge is slow, so that the browser meets a Complete that is kept alive.
        vendor = lab.vendor(cloud, merge_seconds=0.5)
        gateway = lab.gateway(vendor, complete=QUICK, **example_settings(allowed.origin))
        gateway.s3.create_bucket(Bucket=BUCKET)
        gateway.s3.put_object(Bucket=BUCKET, Key="there", Body=b"hello")

        blocked = visit(other, signed_for(gateway, cloud, other.origin), tmp_path / "other")
        # CORS does not govern an HTML form, and only hides the answer from a script's POST.
        assert blocked.pop("htmlForm") == f"html/{FILE_NAME}"
        assert blocked == dict.fromkeys(("get", "missing", "put", "multipart", "form"), "TypeError")
        by_forms = {f"{folder}/{FILE_NAME}": etag(FILE) for folder in ("html", "uploads")}
        assert contents(gateway.s3) == {"there": etag(b"hello"), **by_forms}
        for key in by_forms:
            gateway.s3.delete_object(Bucket=BUCKET, Key=key)

        assert visit(allowed, signed_for(gateway, cloud, allowed.origin), tmp_path / "allowed") == {
            "get": "hello",
            "missing": 404,
            "put": etag(b"by link"),
            "multipart": "CompleteMultipartUploadResult",
            "form": etag(FILE),
            "htmlForm": f"html/{FILE_NAME}",
        }
    assert contents(gateway.s3) == {
        "there": etag(b"hello"),
        "put": etag(b"by link"),
        "parts": etag(b"\1" * MIN_PART[cloud] + b"\2" * 3),
        **by_forms,
    }
