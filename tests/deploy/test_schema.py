"""The generated JSON Schema of the settings, against the gateway's own reading of them."""

import json
import shutil

import pytest
import yaml
from jsonschema import Draft7Validator

from gateway.commands import schema
from gateway.config.document import ConfigError, Document
from gateway.config.loader import read_settings
from tests.deploy.chart import ROOT

LEAST = """
clients: [{access_key: a, secret_key: b, buckets: {"*": write}}]
backends: {b: {dialect: oss, region: cn-beijing, access_key: a, secret_key: b, %s}}
default_backend: b
%s
"""


@pytest.fixture(scope="module")
def validator():
    shipped = json.loads((ROOT / schema.EDITOR_SCHEMA).read_text())
    Draft7Validator.check_schema(shipped)
    return Draft7Validator(shipped)


def test_the_shipped_schemas_are_up_to_date(monkeypatch):
    monkeypatch.chdir(ROOT)
    assert schema.main([]) == 0, "run: python -m gateway.commands.schema --write"


def test_stale_schemas_are_noticed_and_rewritten(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "helm", tmp_path / "helm")
    (tmp_path / "config").mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(schema.DIALECTS, "newcomer", None)
    assert [schema.main(arguments) for arguments in ([], ["--write"], [])] == [1, 0, 0]
    for path in (schema.EDITOR_SCHEMA, schema.CHART_SCHEMA):
        assert '"newcomer"' in path.read_text()


@pytest.mark.parametrize("dialect", schema.DIALECTS)
def test_the_example_files_pass(validator, dialect):
    validator.validate(yaml.safe_load((ROOT / f"config/{dialect}.yaml").read_text()))


@pytest.mark.parametrize(
    ("in_backend", "at_top", "is_right"),
    [
        ("attempts: '3', stall_seconds: ' 1e1 '", "workers: '1_0'", True),
        ("attempts: '${THREE}', signature: 'v${ONE}'", "listen: ':${THREE}'", True),
        ("signature: ' V4 ', appid: 125", "region: 1", True),
        ("records: {enabled: 'No'}, create_only: 1", "listen: '[::]:9000'", True),
        ("records: {enabled: false}, connect_to: 'a:1'", "x-anything: [1]", True),
        ("", "buckets: {abc: {'${BACKEND}': b}}", True),
        ("", "locks: {etcd: {endpoints: ['http://etcd.test']}, lease_seconds: 5}", True),
        ("atempts: 3", "", False),
        ("attempts: 0", "", False),
        ("attempts: 1.5", "", False),
        ("attempts: three", "", False),
        ("signature: v2", "", False),
        ("records: {enabled: perhaps}", "", False),
        ("records: on", "", False),
        ("endpoint: null", "", False),
        ("", "worker: 2", False),
        ("", "listen: [a, 1]", False),
        ("", "buckets: {abc: {bucket: abc}}", False),
        ("", "locks: {etcd: {endpoints: 'http://etcd.test'}}", False),
        ("", "locks: {file: locks, lease_seconds: 4}", False),
    ],
)
def test_schema_and_gateway_agree(validator, tmp_path, monkeypatch, in_backend, at_top, is_right):
    for name, value in {"ONE": "1", "THREE": "3", "BACKEND": "backend"}.items():
        monkeypatch.setenv(name, value)
    path = tmp_path / "gateway.yaml"
    path.write_text(LEAST % (in_backend, at_top))
    assert validator.is_valid(yaml.safe_load(path.read_text())) == is_right
    if is_right:
        read_settings(Document(path))
    else:
        with pytest.raises(ConfigError):
            read_settings(Document(path))
