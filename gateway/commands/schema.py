"""The settings as a JSON Schema, for editors and for the Helm chart.

After changing a setting, run `python -m gateway.commands.schema --write` in a checkout.

The schema catches wrong names, choices and kinds of value. It must pass every file that the
gateway takes, and the gateway reads each value as text in which ${NAME} may stand.
"""

import argparse
import json
import re
import sys
from pathlib import Path
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from gateway.config.schema import Settings
from gateway.config.values import Lower
from gateway.dialects import DIALECTS

Schema = dict[str, Any]

EDITOR_SCHEMA = Path("config/settings.schema.json")
CHART_SCHEMA = Path("helm/values.schema.json")

_VARIABLE = r"\$\{"
_NUMBER = r"^\s*[-+0-9_.eE]+\s*$"
_BOOLEANS = ("true", "false", "yes", "no", "on", "off", "t", "f", "y", "n", "1", "0")
_SCALAR = ["string", "number", "boolean"]
_KEPT = ("minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum", "minItems", "default")


class _InputSchema(GenerateJsonSchema):
    def function_before_schema(self, schema: Any) -> Schema:
        """A setting with a parser of its own may be any text, whatever it is parsed into."""
        parsed = self.generate_inner(schema["schema"])
        if schema["function"]["function"] is Lower.func:
            return parsed
        kind = self.resolve_ref_schema(parsed)
        if kind.get("type") in ("object", "array") and "prefixItems" not in kind:
            return {"anyOf": [{"type": "string"}, parsed]}
        return {"type": "string"}

    def encode_default(self, dft: Any) -> Any:
        return str(dft) if isinstance(dft, tuple) else super().encode_default(dft)


def settings_schema() -> Schema:
    model = Settings.model_json_schema(schema_generator=_InputSchema)
    model["$defs"]["BackendSettings"]["properties"]["dialect"] = {"enum": list(DIALECTS)}
    schema = _as_written(model, model["$defs"])
    schema["patternProperties"]["^x-"] = {}  # the loader skips these
    return schema


def _as_written(model: Schema, definitions: dict[str, Schema]) -> Schema:
    """From what pydantic would take as JSON to what the loader takes as YAML."""
    if "$ref" in model:
        return _as_written(definitions[model["$ref"].rpartition("/")[2]], definitions)
    if options := model.get("anyOf") or model.get("oneOf"):
        # An optional setting is left out; it is never null.
        kinds = [_as_written(each, definitions) for each in options if each.get("type") != "null"]
        return kinds[0] if len(kinds) == 1 else {"anyOf": kinds}
    kept = {name: model[name] for name in _KEPT if model.get(name) not in (None, [], {})}
    if choices := model.get("enum") or ("const" in model and [model["const"]]):
        return kept | _choice(choices, [str(each) for each in choices])
    match model.get("type"):
        case "object":
            return _mapping(model, definitions)
        case "array":
            items = _as_written(model.get("items", {}), definitions)
            return kept | {"type": "array", "items": items}
        case "integer" | "number" as number:
            return kept | {"type": [number, "string"], "pattern": f"{_NUMBER}|{_VARIABLE}"}
        case "boolean":
            return kept | _choice([True, False, 1, 0], list(_BOOLEANS))
        case "string":
            return kept | {"type": _SCALAR}
    return {}


def _choice(values: list[Any], words: list[str]) -> Schema:
    # JSON Schema's patterns have no flag for ignoring case.
    any_case = "|".join(
        "".join(f"[{c.upper()}{c.lower()}]" if c.isalpha() else _literal(c) for c in word)
        for word in words
    )
    spelt_otherwise = {"type": "string", "pattern": rf"^\s*({any_case})\s*$|{_VARIABLE}"}
    return {"if": spelt_otherwise, "else": {"enum": values}, "examples": values[:8]}


def _literal(character: str) -> str:
    return character if character == "-" else re.escape(character)


def _mapping(model: Schema, definitions: dict[str, Schema]) -> Schema:
    if "properties" not in model:
        entries = [*model.get("patternProperties", {}).values(), model.get("additionalProperties")]
        entry = entries[0] if isinstance(entries[0], dict) else {}
        return {"type": "object", "additionalProperties": _as_written(entry, definitions)}
    properties = model["properties"].items()
    section = {
        "type": "object",
        "properties": {name: _as_written(each, definitions) for name, each in properties},
        "patternProperties": {_VARIABLE: {}},
        "additionalProperties": False,
    }
    if "required" in model:  # unless a variable may hide the name
        section["if"] = {"propertyNames": {"not": {"pattern": _VARIABLE}}}
        section["then"] = {"required": model["required"]}
    return section


def generated_files(root: Path) -> dict[Path, str]:
    """Of the chart's schema only `definitions.settings` is generated."""
    settings = settings_schema()
    chart = json.loads((root / CHART_SCHEMA).read_text())
    notice = {"$comment": "Generated by: python -m gateway.commands.schema --write"}
    chart["definitions"]["settings"] = notice | settings
    editor = {"$schema": chart["$schema"], "title": "s3-gateway settings"} | notice | settings
    return {
        root / EDITOR_SCHEMA: _layout(editor) + "\n",
        root / CHART_SCHEMA: _layout(chart) + "\n",
    }


def _layout(value: Any, indent: str = "") -> str:
    """JSON with each short entry on one line, so that a change is easy to review."""
    line = json.dumps(value)
    if not isinstance(value, dict) or len(indent + line) <= 90:
        return line
    inner = indent + "  "
    entries = (f"{inner}{json.dumps(name)}: {_layout(each, inner)}" for name, each in value.items())
    return "{\n" + ",\n".join(entries) + f"\n{indent}}}"


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m gateway.commands.schema",
        description=f"Checks that {EDITOR_SCHEMA} and {CHART_SCHEMA} match the settings.",
    )
    parser.add_argument("--write", action="store_true", help="bring them up to date")
    is_writing = parser.parse_args(arguments).write
    if not CHART_SCHEMA.is_file():
        parser.error("run this at the top of a checkout")
    files = generated_files(Path())
    stale = [path for path, text in files.items() if not path.exists() or path.read_text() != text]
    for path in stale:
        if is_writing:
            path.write_text(files[path])
        print(f"wrote {path}" if is_writing else f"{path} is stale: run {parser.prog} --write")
    return 1 if stale and not is_writing else 0


if __name__ == "__main__":
    sys.exit(main())
