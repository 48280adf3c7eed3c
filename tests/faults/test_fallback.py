"""A gateway on a machine where aiofastnet cannot be loaded."""

import os

import pytest

from tests.support.process import GatewayProcess
from tests.support.stack import gateway_settings
from tests.support.tunnels import Authority, tls_front
from tests.support.uploads import MIB, random_bytes


@pytest.mark.parametrize(("error", "workers"), [("ImportError", 1), ("RuntimeError", 2)])
def test_it_says_so_once_and_moves_large_bodies_under_tls(lab, tmp_path, error, workers):
    (tmp_path / "aiofastnet.py").write_text(f"raise {error}('no such symbol')")
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    vendor, authority = lab.vendor("oss", domain="oss.gateway.test"), Authority(tmp_path)
    front = tls_front(lab, vendor.address, authority.context_for("*.oss.gateway.test"))
    backend = vendor.backend(
        endpoint="https://oss.gateway.test", connect_to=front, ca_file=authority.file
    )
    settings = gateway_settings({"oss": backend}, workers=workers)
    with GatewayProcess(tmp_path, settings, env=os.environ | {"PYTHONPATH": path}) as gateway:
        where = {"Bucket": gateway.new_bucket(), "Key": "k"}
        for size in 5, 3 * MIB, 20 * MIB:
            data = random_bytes(size)
            gateway.s3.put_object(**where, Body=data)
            assert gateway.s3.get_object(**where)["Body"].read() == data
        warnings = [line for line in gateway.log_lines() if line["level"] != "info"]
    assert [(line["event"], line["cause"]) for line in warnings] == [
        ("aiofastnet_unavailable", f"{error}: no such symbol")
    ]
