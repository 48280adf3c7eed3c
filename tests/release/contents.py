"""What the stored samples hold. Archives were made from these values, so never change them."""

from tests.support.stack import MIN_PART

# By vendor. `staged` is served with `sparse_parts: stage`.
BUCKETS = {
    "cos": ("plain", "versioned", "staged"),
    "oss": ("plain", "versioned"),
    "jss": ("plain",),
}
CONTENT_HEADERS = {
    "ContentType": "text/csv",
    "CacheControl": "max-age=60",
    "ContentDisposition": 'attachment; filename="a b.csv"',
    "ContentEncoding": "identity",
    "ContentLanguage": "de",
}
METADATA = {"owner": "backup", "under_score": "a b", "s3gw-own": "1"}
TAGS = {"team": "data", "tier": "2"}
DESCRIBED = {**CONTENT_HEADERS, "Metadata": METADATA, "Tagging": "team=data&tier=2"}

# Key: the arguments that it was put, or its upload begun, with.
PUTS = {"put/bare": {}, "put/described": DESCRIBED, "put/数据 +%.csv": DESCRIBED}
_UPLOADS = {
    "bare": {},
    "described": DESCRIBED,
    "composite": {**DESCRIBED, "ChecksumAlgorithm": "SHA256"},
    "full": {"ChecksumAlgorithm": "CRC32", "ChecksumType": "FULL_OBJECT"},
}
FINISHED = {f"finished/{name}": arguments for name, arguments in _UPLOADS.items()}
OPEN = {f"open/{name}": arguments for name, arguments in _UPLOADS.items()}
REPLACED = b"an earlier version"


def put_body(key):
    return f"the body of {key}\n".encode() * 40


def parts_of(vendor, bucket, key):
    """Number: bytes. An open upload has only the first."""
    first, last = (2, 7) if bucket == "staged" else (1, 2)
    line = f"first part of {key}\n".encode()
    return {first: line * (MIN_PART[vendor] // len(line) + 1), last: f"end of {key}".encode()}


def upload_part(s3, where, number, data, algorithm):
    """Returns the part's row for Complete."""
    extra = {"ChecksumAlgorithm": algorithm} if algorithm else {}
    reply = s3.upload_part(**where, PartNumber=number, Body=data, **extra)
    names = ("ETag", f"Checksum{algorithm}") if algorithm else ("ETag",)
    return {"PartNumber": number, **{name: reply[name] for name in names}}


def result_of(reply):
    names = ("ETag", "VersionId", "ChecksumSHA256", "ChecksumCRC32", "ChecksumType")
    return {name: reply[name] for name in names if name in reply}


def served_by(backend, vendor):
    """The settings that serve a vendor's buckets, given those of a plain backend."""
    # The samples only grow older, and the sweep must not take their records.
    backend = backend | {"records": {"keep_seconds": 10**10}}
    if vendor != "cos":
        return {"backends": {vendor: backend}}
    backends = {vendor: backend, "staging": backend | {"sparse_parts": "stage"}}
    return {"backends": backends, "buckets": {"staged": {"backend": "staging"}}}
