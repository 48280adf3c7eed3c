"""A real Prometheus on the gateway, the rules and the dashboard."""

import json
import subprocess
from urllib.parse import urlencode
from urllib.request import urlopen

import pytest
import yaml

from tests.deploy.chart import CHART, EVERY_OPTION, Release, metrics_named
from tests.deploy.tools import installed, repeating, serving
from tests.support.clients import RawClient
from tests.support.process import free_port, wait_until
from tests.support.proxy import drop_request
from tests.support.uploads import Upload

pytestmark = pytest.mark.slow

# Series whose value rises by one each minute, and the alert that they must raise.
TROUBLES = {
    'requests_total{code="ServiceUnavailable"': "S3GatewayServerErrors",
    'upstream_faults_total{cause="signature"': "S3GatewayBackendMisconfigured",
    'completes_total{outcome="failed_after_200"': "S3GatewayCompleteFailedAfter200",
    'checksum_mismatches_total{side="vendor"': "S3GatewayDataDamagedUpstream",
}
EVERYDAY = [
    'requests_total{code="OK"',
    'requests_total{code="NoSuchKey"',
    'upstream_faults_total{cause="cut"',
    'completes_total{outcome="failed"',
    'checksum_mismatches_total{side="client"',
]


def promtool(*arguments, **options):
    command = [installed("promtool"), *arguments]
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr


def test_each_alert_fires_for_its_trouble_only(tmp_path):
    def case(rising, alert, up=1):
        labels = 'job="s3-gateway", backend="main"}'
        series = [{"series": f"s3gateway_{each}, {labels}", "values": "0+1x30"} for each in rising]
        series.append({"series": 'up{job="s3-gateway"}', "values": f"{up}+0x30"})
        firing = [{"labels": f'{{alertname="{alert}"}}', "value": 1}] if alert else []
        query = 'count by (alertname) (ALERTS{alertstate="firing"})'
        check = {"expr": query, "eval_time": "25m", "exp_samples": firing}
        return {"interval": "1m", "input_series": series, "promql_expr_test": [check]}

    cases = [case([*EVERYDAY, series], alert) for series, alert in TROUBLES.items()]
    cases += [case(EVERYDAY, None), case([], "S3GatewayDown", up=0)]
    suite = {"rule_files": [str(CHART / "files/alerts.yaml")], "tests": cases}
    (tmp_path / "suite.yaml").write_text(yaml.safe_dump(suite))
    promtool("test", "rules", tmp_path / "suite.yaml")


@pytest.mark.parametrize("workers", [1, 2])
def test_prometheus_scrapes_under_load_and_answers_every_query(launch, vendor, tmp_path, workers):
    gateway, release, port = launch(workers=workers), Release(EVERY_OPTION), free_port()
    target = {"targets": [gateway.admin_url.removeprefix("http://")]}
    job = {
        "job_name": release.find("Service", "-metrics")["metadata"]["name"],
        "static_configs": [target | {"labels": {"namespace": "storage"}}],
    }
    config = {
        "global": {"scrape_interval": "2s", "evaluation_interval": "2s"},
        "rule_files": ["rules.yaml"],
        "scrape_configs": [job],
    }
    (tmp_path / "prometheus.yaml").write_text(yaml.safe_dump(config))
    (tmp_path / "rules.yaml").write_text(yaml.safe_dump(release.rules))
    promtool("check", "rules", tmp_path / "rules.yaml")
    command = [
        installed("prometheus"),
        f"--config.file={tmp_path}/prometheus.yaml",
        f"--storage.tsdb.path={tmp_path}/tsdb",
        f"--web.listen-address=127.0.0.1:{port}",
    ]

    def api(path, **parameters):
        with urlopen(f"http://127.0.0.1:{port}/api/v1/{path}?{urlencode(parameters)}") as answer:
            return json.load(answer)["data"]

    def values(query):
        return [float(each["value"][1]) for each in api("query", query=query)["result"]]

    def is_up():
        try:
            return values("up") == [1]
        except OSError:
            return False

    bucket, puts = gateway.new_bucket(), []
    vendor.proxy.on(lambda exchange: "broken" in exchange.target, drop_request)

    def put():
        puts.append(gateway.raw.request("PUT", f"/{bucket}/k", b"x" * 10_000).status)

    def the_rest():
        Upload(gateway.s3, bucket, "parts").fill(10).complete()
        gateway.raw.request("GET", f"/{bucket}/broken")
        RawClient(gateway.url, "nobody").request("GET", "/")

    with serving(command, port):
        wait_until(is_up)
        with repeating(put, put, put, put, the_rest):
            scrapes = values("count_over_time(up[10m])")[0]
            wait_until(lambda: values("count_over_time(up[10m])")[0] >= scrapes + 5)
        assert set(puts) == {200}
        counted = 'sum(s3gateway_requests_total{operation="PutObject", code="OK"})'
        wait_until(lambda: values(counted) == [len(puts)])
        assert values("min_over_time(up[10m])") == [1]

        stored = set(api("label/__name__/values"))
        alerts = len(release.rules["groups"][0]["rules"])
        for index, query in enumerate(release.queries()):
            assert metrics_named(query) <= stored, query
            # A quiet alert has no result; a panel must have one.
            assert values(query) or index < alerts, query
        [group] = api("rules")["groups"]
        assert {(rule["health"], rule["state"]) for rule in group["rules"]} == {("ok", "inactive")}
    promtool("check", "metrics", input=gateway.admin("/metrics"))
