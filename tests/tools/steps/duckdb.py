"""Runs the SQL on standard input, and prints the last statement's rows as JSON."""

import json
import sys
from importlib.resources import files

import duckdb

httpfs = files("duckdb_extension_httpfs") / "extensions" / f"v{duckdb.__version__}"
database = duckdb.connect(config={"autoinstall_known_extensions": False})
database.execute("SET enable_progress_bar = false")
database.load_extension(str(httpfs / "httpfs.duckdb_extension"))
print(json.dumps(database.execute(sys.stdin.read()).fetchall()))
