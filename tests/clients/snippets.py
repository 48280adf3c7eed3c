"""The set-ups in docs/tools.md, aimed at a running gateway."""

import re
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlsplit

from tests.support.clients import ACCESS_KEY, SECRET_KEY

PAGE = Path(__file__).parents[2] / "docs" / "tools.md"
ADDRESS = "127.0.0.1:9000"
BUCKET = "my-bucket"


def snippet(heading, url, bucket=BUCKET):
    """The first code block under a heading."""
    section = PAGE.read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    text = re.search(r"```\w+\n(.*?)```", section, re.DOTALL)[1]
    # A tool that lacks one of these would turn to AWS or to an instance-metadata service.
    assert all(each in text for each in (ADDRESS, "MY_KEY", "MY_SECRET")), text
    text = text.replace("MY_KEY", ACCESS_KEY).replace("MY_SECRET", SECRET_KEY)
    text = text.replace(BUCKET, bucket)
    return text.replace(f"http://{ADDRESS}", url).replace(ADDRESS, urlsplit(url).netloc)


def python_snippet(heading, url):
    """The names that a Python set-up defines."""
    names = {}
    exec(snippet(heading, url), names)
    return SimpleNamespace(**names)
