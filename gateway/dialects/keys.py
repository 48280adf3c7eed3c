"""Key rules that hold on every backend, because something on the way may tidy a path."""

from gateway.s3.errors import S3Error


def collapsed(key: str) -> str:
    """The key that a server would see if it merged slashes and resolved dot segments."""
    segments: list[str] = []
    for segment in key.replace("\\", "/").split("/"):
        if segment == "..":
            if not segments:
                raise refused_key("its .. segments lead out of the bucket")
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
    path = path.replace("./", ".%2F")
    for tail in ("/.", "/.."):
        if path.endswith(tail):
            return f"{path.removesuffix(tail)}%2F{tail[1:]}"
    return path
