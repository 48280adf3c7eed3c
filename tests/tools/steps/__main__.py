"""Reads a call as JSON, runs its set-up, and prints what the function returns."""

import json
import sys
from importlib import import_module
from types import SimpleNamespace

call, names = json.load(sys.stdin), {}
exec(call["setup"], names)
function = getattr(import_module(f"{__package__}.{call['module']}"), call["function"])
print(json.dumps(function(SimpleNamespace(**names), *call["arguments"])))
