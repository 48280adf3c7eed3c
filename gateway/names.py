"""Names that every layer must agree on."""

import re

BUCKET_NAME = re.compile(r"(?!.*\.\.)[a-z0-9][a-z0-9._-]{0,61}[a-z0-9]")
# The gateway's own records live under this prefix of a bucket.
RESERVED_PREFIX = ".s3-gateway/"
