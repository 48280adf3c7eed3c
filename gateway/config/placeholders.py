"""Text that stands where a secret or a name should, and must not be taken for it."""

import os
import re

NULLS = ("null", "Null", "NULL", "~")

_SECRET_SETTING = re.compile(r"access_key|secret_key|(\w+_)?(password|secret|token)")
_NOTHING = re.compile(r"null|~|none|nil|undefined", re.IGNORECASE)
_REFERENCE = re.compile(
    r"""
      \$(?i:env):(\w+) | \$\((.+)\) | %([A-Za-z_]\w*)% | \$?\s*\{([A-Za-z_]\w*)\}
    | \{\{-?\s*(.*?)\s*-?\}\} | <([A-Za-z]+(?:[ _-][A-Za-z]+)*)>
    """,
    re.VERBOSE | re.ASCII,
)
_BARE_VARIABLE = re.compile(r"\$([A-Za-z_]\w*)\}?", re.ASCII)
# How people name variables. Random text mixes cases and digits far more.
_LIKE_A_NAME = re.compile(
    r"""
      [A-Z_]+[0-9]*[A-Z_]* | [a-z_]+[0-9]*[a-z_]* | [A-Z0-9]*_[A-Z0-9_]* | [a-z0-9]*_[a-z0-9_]*
    | [A-Z]?[a-z]{2,}(?:(?:_[A-Za-z]|[A-Z])[a-z]{2,})* | (?i:\w*(?:secret|token|password))
    """,
    re.VERBOSE,
)
_SURELY_A_NAME = re.compile(r"[A-Z][A-Z0-9_]*_(SECRET|KEY|ID|TOKEN|PASSWORD)")
_AS_IT_IS = "If this very text is meant, put !!str before it"


class Verbatim(str):
    """Written with !!str, so it is meant as it stands."""


def looks_like_variable(text: str) -> bool:
    return _variable_in(text) is not None


def may_be_shown(variable: str) -> bool:
    """False for what may be a secret that was typed between `${` and `}`."""
    return bool(_LIKE_A_NAME.fullmatch(variable))


def is_secret_setting(name: str | int) -> bool:
    return bool(_SECRET_SETTING.fullmatch(str(name)))


def placeholder_fault(text: str) -> str | None:
    """Why `text`, as written in the settings file, cannot be meant as a secret."""
    text = text.strip()
    if _NOTHING.fullmatch(text):
        advice = "give the key, or write ${NAME} to take it from the environment"
        return f"is a word for no value; {advice}. {_AS_IT_IS}"
    if name := _variable_in(text):
        return misspelt_variable(name)
    return None


def misspelt_variable(name: str = "") -> str:
    # The text may be a real secret after all, so it is shown only if it is clearly a name.
    shown = name if name in os.environ or _SURELY_A_NAME.fullmatch(name) else "NAME"
    advice = f"write ${{{shown}}} to take it from the environment"
    return f"looks like a variable that was not filled in; {advice}. {_AS_IT_IS}, in quotes"


def _variable_in(text: str) -> str | None:
    if bare := _BARE_VARIABLE.fullmatch(text):
        return bare[1] if bare[1] in os.environ or _LIKE_A_NAME.fullmatch(bare[1]) else None
    if not text.startswith("${") and (reference := _REFERENCE.fullmatch(text)):
        return "".join(reference.groups("")) or "NAME"
    return None
