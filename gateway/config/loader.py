"""From a file to checked settings, or to one line that says what is wrong."""

from pathlib import Path

from pydantic import ValidationError

from gateway.config.document import ConfigError, Document, Value
from gateway.config.schema import Settings
from gateway.config.values import SettingError

_NOT_A_MAPPING = "must hold NAME: VALUE entries"
_CAUSES = {
    "extra_forbidden": "is not a known setting",
    "missing": "is required",
    "dict_type": _NOT_A_MAPPING,
    "model_type": _NOT_A_MAPPING,
    "list_type": "must be a list, each entry starting with -",
    "string_type": "must be text; quote it if it starts with [ or {",
}


def read_settings(document: Document) -> Settings:
    _anchor_paths(document.value, document.path.absolute().parent)
    try:
        return Settings.model_validate(document.value)
    except ValidationError as error:
        raise _first_fault(document, error) from None


def _anchor_paths(value: Value, folder: Path) -> None:
    """Makes each `*_file` setting relative to the settings file, wherever the process starts."""
    if isinstance(value, list):
        for item in value:
            _anchor_paths(item, folder)
    elif isinstance(value, dict):
        for name, item in value.items():
            if name.endswith("_file") and isinstance(item, str):
                value[name] = str(folder / item)
            elif name not in ("buckets", "cnames"):
                _anchor_paths(item, folder)


def _first_fault(document: Document, error: ValidationError) -> ConfigError:
    # A misspelt name also shows as a missing one; the misspelling is the cause.
    fault = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    place = [step for step in fault["loc"] if step != "[key]"]
    raised = fault.get("ctx", {}).get("error")
    if isinstance(raised, SettingError):
        place += raised.path
    message = fault["msg"].replace("Input should", "must")
    return document.error(place, str(raised) if raised else _CAUSES.get(fault["type"], message))
