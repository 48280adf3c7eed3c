"""YAML read as plain text, lists and mappings, with the line of every entry."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import yaml

from gateway.text import decode_text

Place = tuple[str | int, ...]
Value = str | list["Value"] | dict[str, "Value"]

_VARIABLE = re.compile(r"\$\$\{|\$\{([^}]*)(\}?)")
_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_MAX_DEPTH = 8
_MAX_ENTRIES = 200_000
_ADVICE = "Check the indentation, and quote values that hold special characters."


class ConfigError(Exception):
    """One line for the operator, with the place and the cause but never a value."""


class Document:
    """Nothing is retyped here: `012345` and `no` stay text until the schema says otherwise."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lines: dict[Place, int] = {}
        root = self._compose()
        if not isinstance(root, yaml.MappingNode):
            raise ConfigError(f"{path}: must hold settings as NAME: VALUE lines")
        self.value = self._convert(root, ())

    def error(self, place: Sequence[str | int], cause: str) -> ConfigError:
        known = tuple(place)
        while known and known not in self._lines:
            known = known[:-1]
        line = f":{self._lines[known]}" if known else ""
        return ConfigError(f"{self.path}{line}: {_describe(place)}: {cause}")

    def _compose(self) -> yaml.Node | None:
        try:
            text = decode_text(self.path.read_bytes())
            root: yaml.Node | None = yaml.compose(text, yaml.BaseLoader)
        except OSError as error:
            raise ConfigError(f"{self.path}: cannot be read: {error.strerror}") from None
        except UnicodeError:
            raise ConfigError(f"{self.path}: must be saved as UTF-8 or UTF-16") from None
        except yaml.MarkedYAMLError as error:
            mark = error.problem_mark or error.context_mark
            place = f"{self.path}:{mark.line + 1}" if mark else self.path
            # The parser quotes what it found, which may be a secret.
            problem = re.sub(r"""(, but (found|got))? ['"].*""", "", error.problem or "")
            if mark and text[mark.index : mark.index + 1] == "\t":
                problem = "found a tab; use spaces"
            raise ConfigError(f"{place}: not valid YAML: {problem}. {_ADVICE}") from None
        except (yaml.YAMLError, RecursionError):
            cause = "holds a control character or is nested too deeply"
            raise ConfigError(f"{self.path}: not valid YAML: {cause}") from None
        return root

    def _convert(self, node: yaml.Node, place: Place) -> Value:
        self._lines.setdefault(place, node.start_mark.line + 1)
        if len(place) > _MAX_DEPTH or len(self._lines) > _MAX_ENTRIES:
            raise self.error(place, "is nested or repeated too much")
        if not node.tag.startswith("tag:yaml.org,"):
            raise self.error(place, "starts with !, so it must be quoted")
        if isinstance(node, yaml.SequenceNode):
            return [self._convert(item, (*place, index)) for index, item in enumerate(node.value)]
        if isinstance(node, yaml.MappingNode):
            return self._convert_mapping(node, place)
        return _VARIABLE.sub(lambda match: self._expand(match, place), node.value)

    def _convert_mapping(self, node: yaml.MappingNode, place: Place) -> Value:
        mapping: dict[str, Value] = {}
        for key_node, value_node in node.value:
            if not isinstance(key_node, yaml.ScalarNode):
                raise self.error(place, "has a name that is not plain text")
            key = _VARIABLE.sub(lambda match: self._expand(match, place), key_node.value)
            entry = (*place, key)
            earlier = self._lines.get(entry)
            self._lines[entry] = key_node.start_mark.line + 1
            if earlier:
                raise self.error(entry, f"is given twice, first on line {earlier}")
            if value_node.value == "" and not value_node.style and value_node.tag[0] != "!":
                raise self.error(entry, "has no value; give one or remove the line")
            mapping[key] = self._convert(value_node, entry)
        return mapping

    def _expand(self, match: re.Match[str], place: Place) -> str:
        if match[1] is None:
            return "${"
        if not match[2] or not _NAME.fullmatch(match[1]):
            raise self.error(place, "must write a variable as ${NAME}, and a plain ${ as $${")
        if match[1] not in os.environ:
            raise self.error(place, f"the environment variable {match[1]} is not set")
        return os.environ[match[1]]


def _describe(place: Sequence[str | int]) -> str:
    def step(name: str | int) -> str:
        if isinstance(name, int):
            return f"[{name}]"
        # A missing blank after a colon makes `secret_key:hunter2` one name.
        shown = re.match(r"[\w.*?<-]*", name)
        return "." + (shown[0] if shown else "") + ("" if shown and shown[0] == name else "...")

    return "".join(map(step, place)).removeprefix(".") or "settings"
