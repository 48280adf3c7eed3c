"""A gateway whose log shows what a tool asked of it, and a way to run tools in isolation."""

import json
import os
import secrets
import subprocess
import urllib.request
from collections import Counter
from contextlib import contextmanager
from subprocess import PIPE

from tests.clients.files import digest
from tests.support.process import BIN, wait_until

# Tools ask whether something exists before they make it.
_PROBES = {
    ("HeadObject", "NoSuchKey"),
    ("HeadObject", "NoSuchBucket"),
    ("HeadBucket", "NoSuchBucket"),
    ("GetBucketLocation", "NoSuchBucket"),
    ("ListObjects", "NoSuchBucket"),
}
WRITES = ("PutObject", "UploadPart", "CopyObject", "UploadPartCopy")


class Cloud:
    """One test's use of a gateway process."""

    def __init__(self, gateway, vendor):
        self.gateway, self.vendor = gateway, vendor
        self.url, self.dialect = gateway.url, vendor.dialect
        self.bucket = f"b{secrets.token_hex(5)}"  # for the tool to make
        self.expected_refusals = set(_PROBES)
        self._start = self._log_size()

    def make_bucket(self):
        self.gateway.s3.create_bucket(Bucket=self.bucket)
        return self.bucket

    def has_bucket(self):
        return self.bucket in [each["Name"] for each in self.gateway.s3.list_buckets()["Buckets"]]

    def stored(self, prefix=""):
        """Digests by name, read with another client, so that a tool's errors cannot cancel out."""
        s3, found = self.gateway.s3, {}
        for entry in s3.list_objects_v2(Bucket=self.bucket, Prefix=prefix).get("Contents", []):
            body = s3.get_object(Bucket=self.bucket, Key=entry["Key"])["Body"]
            found[entry["Key"].removeprefix(prefix)] = digest(body.read())
        return found

    @contextmanager
    def counting(self):
        """Yields a Counter that, after the block, holds the operations that succeeded in it."""
        start, served = self._log_size(), Counter()
        yield served
        served.update(each["operation"] for each in self._requests(start) if each["code"] == "OK")

    def refusals(self):
        met = {(each["operation"], each["code"]) for each in self._requests(self._start)}
        return {each for each in met if each[1] != "OK"}

    def unexpected_refusals(self):
        return self.refusals() - self.expected_refusals

    def _log_size(self):
        # A request is logged just after its last byte is sent.
        wait_until(lambda: not self.gateway.metric("s3gateway_requests_in_flight"))
        return self.gateway.log_file.stat().st_size

    def _requests(self, start):
        end = self._log_size()
        lines = map(json.loads, self.gateway.log_file.read_bytes()[start:end].splitlines())
        return [line for line in lines if line["event"] == "request"]


def writes(served):
    return {name: served[name] for name in WRITES if served[name]}


class Tool:
    """A command with a home of its own, which inherits only PATH."""

    def __init__(self, home, *command, exports="", config=None):
        self._home, self._command, self._exports = home, command, exports
        for name, text in (config or {}).items():
            (home / name).parent.mkdir(parents=True, exist_ok=True)
            (home / name).write_text(text)

    def start(self, *arguments, cwd=None, **popen):
        script = f'{self._exports}\nexec "$@"'
        environment = {
            "HOME": str(self._home),
            "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
            "LC_ALL": "C.UTF-8",
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        command = ["sh", "-ec", script, "sh", *self._command, *map(str, arguments)]
        return subprocess.Popen(command, cwd=cwd or self._home, env=environment, **popen)

    def attempt(self, *arguments, stdin=b"", cwd=None):
        with self.start(*arguments, cwd=cwd, stdin=PIPE, stdout=PIPE, stderr=PIPE) as process:
            try:
                output, complaints = process.communicate(stdin)
            finally:
                process.kill()  # in case the test timed out
        return process.returncode, output.decode(), complaints.decode()

    def __call__(self, *arguments, **options):
        """The output of a run that succeeded without a warning."""
        status, output, complaints = self.attempt(*arguments, **options)
        assert (status, complaints) == (0, ""), output + complaints
        return output


def follow_presigned_url(link, data=None):
    """GET, or PUT with `data`, as a program that holds no key would."""
    request = urllib.request.Request(link, data, method="GET" if data is None else "PUT")
    if data is not None:
        # urllib would add a form type, which a V2 presigned URL has not signed.
        request.add_header("Content-Type", "")
    with urllib.request.urlopen(request, timeout=60) as response:
        return response.read()
