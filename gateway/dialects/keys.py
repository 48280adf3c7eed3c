"""Key rules that hold on every backend, because something on the way may tidy a path."""

import re

from gateway.s3.errors import S3Error

_UNTIDY = re.compile(r"^[./]|/[./]|/\Z|\\")


def collapsed(key: str) -> str:
    """The key that a server would see if it merged slashes and resolved dot segments."""
    if not _UNTIDY.search(key):
        return key
    if ".." in key and ("\\" in key or "//" in key):
        # Servers differ on whether these separate segments, and so on where a `..` leads.
        _resolved(key, keeping=1)
        return _resolved(key.replace("\\", "/"), keeping=1)
    return _resolved(key.replace("\\", "/"), keeping=0)


def _resolved(key: str, keeping: int) -> str:
    """`keeping` is the number of leading segments that no `..` may remove."""
    segments: list[str] = []
    for segment in key.split("/"):
        if segment == "..":
            if len(segments) <= keeping:
                raise refused_key("its .. segments could lead out of the bucket or into records")
            segments.pop()
        elif segment not in ("", "."):
            segments.append(segment)
    if not segments:
        raise refused_key("it could be taken for the bucket itself")
    return "/".join(segments)


def refused_key(reason: str) -> S3Error:
    return S3Error("InvalidArgument", f"The key cannot be used on this backend: {reason}.")


def with_hidden_dot_segments(path: str) -> str:
    """Escapes the slash after a dot, as Tencent's SDK does, so that no proxy resolves `./`."""
    if "./" not in path and not path.endswith("."):
        return path
    path = path.replace("./", ".%2F")
    for tail in ("/.", "/.."):
        if path.endswith(tail):
            return f"{path.removesuffix(tail)}%2F{tail[1:]}"
    return path
