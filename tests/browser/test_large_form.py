"""A form's memory does not grow with its file."""

import hashlib
import os
import re
import shutil
from pathlib import Path

import pytest

from tests.browser.forms import END, HEADERS, allowing, before_file, post
from tests.support.process import GatewayProcess
from tests.support.stack import gateway_settings
from tests.support.uploads import MIB, random_bytes


def peak_mib(pid):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


@pytest.mark.slow
def test_a_form_of_one_gib(lab, tmp_path):
    vendor, block, sent = lab.vendor("oss"), random_bytes(MIB - 8), hashlib.md5()
    (spool := tmp_path / "spool").mkdir()
    settings, environment = gateway_settings({"oss": vendor.backend()}), {"TMPDIR": str(spool)}
    with GatewayProcess(tmp_path, settings, env=os.environ | environment) as gateway:
        bucket, process = gateway.new_bucket(), gateway.process
        fields = allowing(bucket, {"key": "k"})

        def body():
            yield before_file(fields)
            for number in range(1024):
                sent.update(data := number.to_bytes(8) + block)
                yield data
            assert list(spool.iterdir()) == []  # the file has no name, so a crash leaves nothing
            yield END

        assert post(gateway.raw, bucket, fields, block).status == 204
        before = peak_mib(process.pid)
        length = {"Content-Length": str(len(before_file(fields)) + 1024 * MIB + len(END))}
        reply = gateway.raw.send("POST", f"/{bucket}", body(), HEADERS | length, timeout=250)
        after = peak_mib(process.pid)
        print(f"peak memory: {before:.1f} MiB before, {after:.1f} MiB after")
        assert (reply.status, reply.headers["ETag"]) == (204, f'"{sent.hexdigest()}"')
        assert after - before < 16

        stored = hashlib.md5()
        for data in gateway.s3.get_object(Bucket=bucket, Key="k")["Body"].iter_chunks(MIB):
            stored.update(data)
        assert stored.digest() == sent.digest()
    shutil.rmtree(vendor.emulator.data)
