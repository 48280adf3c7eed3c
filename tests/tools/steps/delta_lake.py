import pyarrow
from deltalake import DeltaTable, QueryBuilder, write_deltalake


def _table(setup):
    return DeltaTable(setup.table_uri, storage_options=setup.storage_options)


def append(setup, batches):
    """One commit for each list of ids."""
    for ids in batches:
        rows = pyarrow.table({"id": ids})
        write_deltalake(setup.table_uri, rows, mode="append", storage_options=setup.storage_options)


def read(setup):
    table = _table(setup)
    # Not `to_pyarrow_table`, whose threads can abort the interpreter as it exits.
    rows = QueryBuilder().register("events", table).execute("SELECT id FROM events").read_all()
    ids = rows["id"].to_pylist()
    return {"version": table.version(), "files": len(table.file_uris()), "ids": sorted(ids)}


def optimize_and_vacuum(setup):
    _table(setup).optimize.compact()
    return _table(setup).vacuum(retention_hours=0, enforce_retention_duration=False, dry_run=False)
