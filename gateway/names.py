"""Names that every layer must agree on."""

import re

BUCKET_NAME = re.compile(r"(?!.*\.\.)[a-z0-9][a-z0-9._-]{0,61}[a-z0-9]")
# The gateway's own records live under this prefix of a bucket.
RESERVED_PREFIX = ".s3-gateway/"

_DOT_SEGMENT = re.compile(r"(?<![^/\\])\.\.?(?![^/\\])")


def has_dot_segment(key: str) -> bool:
    """Something on the way to the vendor might resolve one, and so lead to another prefix."""
    return bool(_DOT_SEGMENT.search(key))
