import pyarrow
from pyiceberg.catalog import load_catalog


def _catalog(setup):
    return load_catalog("test", uri="sqlite:///catalog.db", **setup.properties)


def write(setup, batches, unwanted):
    catalog = _catalog(setup)
    catalog.create_namespace("shop")
    table = catalog.create_table("shop.sales", pyarrow.schema({"id": pyarrow.int64()}))
    for ids in batches:
        table.append(pyarrow.table({"id": ids}))
    table.delete(unwanted)


def read(setup):
    """The ids in each snapshot, oldest first."""
    table = _catalog(setup).load_table("shop.sales")
    scans = [table.scan(snapshot_id=each.snapshot_id) for each in table.snapshots()]
    return [sorted(scan.to_arrow()["id"].to_pylist()) for scan in scans]


def purge(setup):
    _catalog(setup).purge_table("shop.sales")
