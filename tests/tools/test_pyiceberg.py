"""PyIceberg, with its catalog in SQLite and its files behind the gateway."""

from tests.tools.harness import Steps


def test_write_read_each_snapshot_and_purge(cloud, home):
    iceberg = Steps(home, "pyiceberg", "PyIceberg", cloud.url, cloud.make_bucket())
    ids = list(range(2000))
    iceberg("write", [ids[:1000], ids[1000:]], "id < 500")
    assert sum(key.endswith(".parquet") for key in cloud.stored()) == 3
    assert iceberg("read") == [ids[:1000], ids, ids[500:]]
    iceberg("purge")
    # pyarrow leaves a marker for each folder that it has emptied.
    assert [key for key in cloud.stored() if not key.endswith("/")] == []
