"""The example in docs/browsers.md, with Node for a browser. test_chromium.py uses a real one."""

import hashlib
import json

from tests.browser.page import BLOCKS, BUCKET, example_form, example_settings
from tests.clients.harness import Tool


def test_the_example(lab, tmp_path):
    gateway = lab.gateway(lab.vendor("oss"), **example_settings("https://app.test"))
    gateway.s3.create_bucket(Bucket=BUCKET)
    form = json.dumps(example_form(gateway.url))
    program = f'{BLOCKS["js"]}\nconsole.log(await upload({form}, new File(["hello"], "a.txt")));'
    etag = Tool(tmp_path, "node", "--input-type=module")(stdin=program.encode())
    assert etag.strip() == f'"{hashlib.md5(b"hello").hexdigest()}"'
    assert gateway.s3.get_object(Bucket=BUCKET, Key="uploads/a.txt")["Body"].read() == b"hello"
    asked = {"Origin": "https://app.test", "Access-Control-Request-Method": "POST"}
    assert gateway.raw.send("OPTIONS", f"/{BUCKET}", b"", asked).status == 200
