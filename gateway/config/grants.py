"""A grant's scope, `bucket/prefix`. One that matches nothing would leave a wider grant in force."""

import re
from typing import Any

from gateway.config.placeholders import Verbatim, looks_like_variable
from gateway.names import BUCKET_NAME, has_dot_segment

_AS_IT_IS = "If the keys do start with this very text, put !!str before the grant"
# Globs, regular expressions, URL escapes, and full-width * ? and /.
_LIKE_A_PATTERN = re.compile(
    r"\[.+\]|\{.*(,|\.\.).*\}|\||\.\+|^\^|/\$$|(?i:%2[0f]|%3d|%[c-f].%[89ab])|[\uff0a\uff1f\uff0f]"
)
_VARIABLE_WITHIN = re.compile(r"\$[A-Z_]{2}|\$\(.+\)|\{\{.+\}\}|%[A-Z_]{3,}%")
# Python counts these fillers, joiners and variation selectors as printable.
_UNSEEN = re.compile("[\u034f\u115f\u1160\u3164\uffa0\ufe00-\ufe0f]")
_STRAY = re.compile(r"""\s/|/[\s,;]|(^|/)["']""")


def _can_match(pattern: str) -> bool:
    examples = (pattern.replace("?", "a").replace("*", run) for run in ("", "a", "aa"))
    return any(map(BUCKET_NAME.fullmatch, examples))


def check_bucket_pattern(text: str) -> str:
    if not _can_match(text):
        raise ValueError("must be a bucket name, with * or ? at will")
    return text


def check_scope(text: Any) -> Any:
    if not isinstance(text, str):
        return text
    pattern, _, prefix = text.partition("/")
    if not _can_match(pattern):
        raise ValueError("must be a bucket name, with * or ? at will, and then a /prefix if any")
    if "*" in prefix:
        raise ValueError(
            "has a * in its key prefix; write photos/incoming/ for all keys under that"
        )
    if has_dot_segment(prefix + "x"):  # its last segment may go on, as `.` does in `.git`
        raise ValueError("has a . or .. segment in its key prefix")
    if not isinstance(text, Verbatim) and (slip := _slip_in(prefix)):
        raise ValueError(f"{slip}. {_AS_IT_IS}")
    return str(text)


def _slip_in(prefix: str) -> str | None:
    # The ideographic space is an ordinary part of Chinese and Japanese names.
    if not prefix.replace("\u3000", " ").isprintable():
        return "has a control or invisible character in its key prefix; remove it"
    if prefix != prefix.strip():
        return "has whitespace at an end of its key prefix; remove it"
    if "?" in prefix:
        return "has a ? in its key prefix, where it is no wildcard; give each prefix its own grant"
    return None


def doubt_about_exception(scope: str) -> str | None:
    """For a `read` grant beside a `write` grant. Real keys hold such text too, but seldom."""
    prefix = scope.partition("/")[2]
    if isinstance(scope, Verbatim) or _slip_in(prefix):  # which `check_scope` names better
        return None
    if _VARIABLE_WITHIN.search(prefix) or any(map(looks_like_variable, prefix.split("/"))):
        doubt = "has what looks like a variable in its key prefix; write ${NAME}"
    elif _LIKE_A_PATTERN.search(prefix):
        doubt = "has a pattern or an escape in its key prefix; write each prefix as plain text"
    elif _UNSEEN.search(prefix):
        doubt = "has an invisible character in its key prefix; remove it"
    elif _STRAY.search(prefix):
        doubt = "has whitespace, a quote or a comma beside a slash in its key prefix; remove it"
    else:
        return None
    return f"{doubt}. {_AS_IT_IS}"
