"""DuckDB with its httpfs extension."""

import json

import pytest

from tests.clients.snippets import snippet
from tests.tools.harness import python_tool

SALES = """
    SELECT id, md5(id::text) AS note, ['北京', 'New York', 'a+b'][id % 3 + 1] AS city
    FROM range(30000) AS ids(id)
"""


@pytest.fixture
def sql(cloud, home):
    duckdb, secret = python_tool(home, "tests.tools.steps.duckdb"), snippet("DuckDB", cloud.url)
    return lambda statement: json.loads(duckdb(stdin=(secret + statement).encode()))


def test_a_partitioned_parquet_data_set(cloud, sql):
    folder = f"s3://{cloud.make_bucket()}/sales"
    sql(f"COPY ({SALES}) TO '{folder}' (FORMAT parquet, PARTITION_BY city)")
    assert len(cloud.stored()) == 3
    stored = f"SELECT id, note, city FROM '{folder}/*/*.parquet'"
    assert sql(f"{stored} ORDER BY id") == sql(f"{SALES} ORDER BY id")
    assert sql(f"SELECT count(*) FROM ({stored}) WHERE city = '北京'") == [[10000]]


def test_a_file_large_enough_for_parts(cloud, sql):
    file = f"s3://{cloud.make_bucket()}/large.csv"
    rows = "SELECT id, repeat(md5(id::text), 30) AS note FROM range(90000) AS ids(id)"
    with cloud.counting() as served:
        sql(f"COPY ({rows}) TO '{file}'")
    assert served["UploadPart"] > 1
    summary = "SELECT count(*), bit_xor(hash(id, note)) FROM"
    assert sql(f"{summary} '{file}'") == sql(f"{summary} ({rows})")
