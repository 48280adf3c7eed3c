"""Slips in typing or pasting YAML, each named with its fix. No message quotes the file."""

import re

import yaml

from gateway.config.placeholders import misspelt_variable

_GENERAL_ADVICE = "Check the indentation, and quote values that hold special characters."
_QUOTE_A_STAR = 'Text that starts with * needs quotes; write "*" or "*-logs"'
_LOOKALIKES = {
    "\uff1a": "a full-width colon; type an ASCII : and a space",
    "\uff0c": "a full-width comma; type an ASCII ,",
    "\u3000": "a full-width space; type ASCII spaces",
    "\xa0": "a no-break space; type ASCII spaces",
    **dict.fromkeys("\u2018\u2019\u201c\u201d", 'curly quotes; type ASCII " or none'),
    **dict.fromkeys("\u200b\ufeff", "an invisible character; type the line again"),
}
_FENCE = re.compile(r"\s*(```|~~~)[\w ]*")
# The parser notices these only on a later line, or takes them for part of a name.
_LOOKALIKE_AT_NAME = re.compile(
    r"""[ -]*+["']?[\w.*?-]*+["']? *+(\uff1a|:?[\u3000\xa0])""", re.ASCII
)
_COMMENT = re.compile(r"(^|[ \t])#.*")
_WINDOWS_VARIABLE = re.compile(r"%(\w+)%")


def without_comment(line: str) -> str:
    return _COMMENT.sub("", line)


def lookalike_in(line: str) -> str | None:
    code = without_comment(line)
    return next((f"has {cause}" for each, cause in _LOOKALIKES.items() if each in code), None)


def slip_in(line: str) -> str | None:
    """What is wrong with a line, judged before the file is parsed."""
    if _FENCE.fullmatch(line):
        return "is a Markdown fence; remove the fences and any text outside them"
    return lookalike_in(line) if _LOOKALIKE_AT_NAME.match(line) else None


def explain(error: yaml.MarkedYAMLError, text: str) -> tuple[int, str]:
    """The number of the line at fault, and the cause."""
    problem = error.problem or ""
    lacks_colon = problem.startswith("could not find expected ':'")
    mark = error.context_mark if lacks_colon else error.problem_mark or error.context_mark
    if mark is None:
        return 1, _GENERAL_ADVICE
    before = text[mark.index - mark.column : mark.index]
    rest = text[mark.index :].partition("\n")[0]
    if lookalike := lookalike_in(before + rest):
        cause = f"the line {lookalike}"
    elif rest.startswith("\t"):
        cause = "found a tab; use spaces"
    elif before.endswith("$") and rest.startswith("{"):
        cause = 'inside { } or [ ] a variable needs quotes; write "${NAME}"'
    elif problem.startswith("found undefined alias"):
        cause = f"found undefined alias. {_QUOTE_A_STAR}"
    elif error.context == "while scanning an alias":
        cause = _QUOTE_A_STAR
    elif rest.startswith("?"):
        cause = 'inside { } or [ ] text with a ? needs quotes; write "logs-?"'
    elif variable := _WINDOWS_VARIABLE.match(rest):
        cause = f"the value {misspelt_variable(variable[1])}"
    elif lacks_colon:
        cause = "the line must be NAME: VALUE, with a space after the colon"
    else:
        cause = f"{_without_quotations(problem)}. {_GENERAL_ADVICE}"
    return mark.line + 1, cause


def _without_quotations(problem: str) -> str:
    """The parser quotes what it found, which may be a secret."""
    if problem.startswith("expected"):
        return problem.partition(", but ")[0]
    if problem.endswith("cannot start any token"):
        return "a value starts with a character that YAML reserves"
    return re.sub(r""" ['"].*""", "", problem)
