"""The example in docs/browsers.md."""

import re
from pathlib import Path

import yaml

from tests.support.clients import ACCESS_KEY, SECRET_KEY

_TEXT = (Path(__file__).parents[2] / "docs" / "browsers.md").read_text()
BLOCKS = dict(re.findall(r"```(\w+)\n(.*?)```", _TEXT, re.DOTALL))
BUCKET = "my-bucket"


def example_settings(origin):
    return yaml.safe_load(BLOCKS["yaml"].replace("https://app.example.com", origin))


def example_form(url):
    # Without its address the client would turn to AWS.
    assert "http://127.0.0.1:9000" in BLOCKS["python"]
    code, names = BLOCKS["python"].replace("http://127.0.0.1:9000", url), {}
    exec(code.replace("MY_KEY", ACCESS_KEY).replace("MY_SECRET", SECRET_KEY), names)
    return names["form"]
