"""A real Prometheus on the gateway, the rules and the dashboard."""

import json
import subprocess
from urllib.parse import urlencode
from urllib.request import urlopen

import pytest
import yaml

from tests.deploy.chart import CHART, EVERY_OPTION, Release, metrics_named
from tests.deploy.tools import installed, listener_tls, repeating, serving
from tests.support.clients import RawClient
from tests.support.credential_sources import KeyService
from tests.support.process import free_port, wait_until
from tests.support.proxy import drop_request
from tests.support.uploads import Upload

pytestmark = pytest.mark.slow

ALERTS = CHART / "files/alerts.yaml"
RISING, ONCE, FLAT = "0+1x30", "0x20 1x9", "0x30"  # a value for each minute
EARLY = "0 0 1x28"
DAY = 86400  # promtool's clock starts at 0
SERVED = 'requests_total{code="OK", operation="GetObject",'
MISSING = 'requests_total{code="NoSuchKey", operation="GetObject",'
DENIALS, KEY_EXPIRY = "backend_denials_total{", "key_expiry_timestamp_seconds{"
CERTIFICATE_EXPIRY = "certificate_expiry_timestamp_seconds{"


def timed(operation, bound):
    return f'request_duration_seconds_bucket{{operation="{operation}", le="{bound}",'


def durations(operation, quick):
    """Of 100 requests a minute, `quick` take under a second and the rest over five."""
    counts = {"1.0": quick, "5.0": quick, "10.0": 100, "+Inf": 100}
    return {timed(operation, bound): f"0+{count}x30" for bound, count in counts.items()}


# The alert, a series, the values that raise it after 25 minutes, and values that do not.
TROUBLES = [
    ("S3GatewayServerErrors", 'requests_total{code="ServiceUnavailable",', RISING, "0+0.05x30"),
    ("S3GatewayBackendMisconfigured", 'upstream_faults_total{cause="signature",', ONCE, EARLY),
    (
        "S3GatewayCompleteFailedAfter200",
        'completes_total{outcome="failed_after_200",',
        ONCE,
        EARLY,
    ),
    ("S3GatewayDataDamagedUpstream", 'checksum_mismatches_total{side="vendor",', ONCE, EARLY),
    ("S3GatewayLockStoreDown", "lock_store_errors_total{", RISING, ONCE),
    ("S3GatewayLockWaitsRanOut", "lock_timeouts_total{", RISING, ONCE),
    ("S3GatewayLeasesLapsed", "leases_lapsed_total{", ONCE, EARLY),
    ("S3GatewayListingWaitsRanOut", 'listing_waits_failed_total{cause="timeout",', ONCE, EARLY),
    ("S3GatewayListingWaitsRanOut", 'listing_waits_failed_total{cause="denied",', ONCE, EARLY),
    ("S3GatewayRequestsNearLimit", "requests_in_flight{", "900x30", "800x30"),
    ("S3GatewayRequestsNearLimit", "requests_in_flight{", "1024x30", "0x17 1024x5 0x6"),
    ("S3GatewayMemoryNearLimit", "memory_reserved_bytes{", "530x30", "470x30"),
    ("S3GatewaySheddingRequests", 'requests_shed_total{limit="backend",', RISING, ONCE),
    ("S3GatewaySheddingRequests", 'requests_shed_total{limit="memory",', RISING, ONCE),
    ("S3GatewaySheddingRequests", 'requests_shed_total{limit="connections",', RISING, ONCE),
    ("S3GatewaySheddingRequests", 'requests_shed_total{limit="spool",', RISING, ONCE),
    ("S3GatewayOutOfMemory", 'requests_shed_total{limit="out_of_files",', ONCE, EARLY),
    ("S3GatewayOutOfMemory", 'requests_shed_total{limit="out_of_memory",', ONCE, EARLY),
    ("S3GatewayKeyRenewalFailing", "key_renewal_failures_total{", RISING, ONCE),
    ("S3GatewayKeyExpiring", KEY_EXPIRY, "1600x30", "450+60x30"),  # the shortest key, when renewed
    ("S3GatewayKeyExpiring", KEY_EXPIRY, FLAT, "_x20 0 4800x9"),  # none ever, or only at the start
    ("S3GatewayCertificateExpiring", CERTIFICATE_EXPIRY, f"{13 * DAY}x30", f"{15 * DAY}x30"),
    ("S3GatewaySettingsStale", "settings_stale{", "0x15 1x14", "0x20 1 1 1 0x6"),
    ("S3GatewayLogLinesLost", "log_lines_lost_total{", ONCE, EARLY),
]
# What raises an alert only together.
OUTAGE = {DENIALS: RISING, SERVED: FLAT, MISSING: FLAT}
JOINT_TROUBLES = [
    ("S3GatewayBackendDenied", OUTAGE),
    ("S3GatewayBackendDenied", OUTAGE | {SERVED: "_x31", MISSING: "_x31"}),  # since the start
    ("S3GatewayBackendDenied", OUTAGE | {DENIALS: "0x4 1x4 2x4 3x4 4x4 5x5"}),  # little traffic
    ("S3GatewaySlowRequests", durations("HeadObject", 80)),
]
HARMLESS = [
    {DENIALS: "0+1000x30"},  # one client keeps trying a foreign bucket, and others are served
    OUTAGE | {DENIALS: "0x12 50x17"},  # it tries once, while the others are idle
    durations("HeadObject", 95),
    *(durations(each, 0) for each in ("GetObject", "PutObject", "CompleteMultipartUpload")),
    {"requests_limit{": FLAT, "requests_in_flight{": "1x30"},  # a backend that a reload removed
    {KEY_EXPIRY: " ".join(31 * ["Inf"])},  # one that no longer has a source of keys
]
EVERYDAY = {series: FLAT for _, series, _, _ in TROUBLES} | {
    SERVED: RISING,
    MISSING: RISING,
    'requests_total{code="OK", operation="DeleteObjects",': RISING,  # also if each key is denied
    'requests_shed_total{limit="client",': RISING,
    "requests_limit{": "1024x30",
    "memory_limit_bytes{": "600x30",
    KEY_EXPIRY: "3600+60x30",
    CERTIFICATE_EXPIRY: f"{60 * DAY}x30",
    'requests_total{code="PreconditionFailed",': RISING,
    'upstream_faults_total{cause="cut",': RISING,
    'completes_total{outcome="failed",': RISING,
    'checksum_mismatches_total{side="client",': RISING,
}


@pytest.fixture
def vendor(lab):
    return lab.vendor("cos", proxied=True)  # the one whose listings are waited for


def promtool(*arguments, **options):
    command = [installed("promtool"), *arguments]
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr


def alert_case(changes, alert=None, up="1x30"):
    """`alert` fires after 25 minutes and no other does. With none, none fires from minute 20 on."""
    labels = 'job="s3-gateway", backend="main"}'
    given = {f"s3gateway_{name} {labels}": values for name, values in (EVERYDAY | changes).items()}
    given['up{job="s3-gateway"}'] = up
    query = 'count by (alertname) (ALERTS{alertstate="firing"})'
    firing = [{"labels": f'{{alertname="{alert}"}}', "value": 1}] if alert else []
    return {
        "interval": "1m",
        "input_series": [{"series": name, "values": values} for name, values in given.items()],
        "promql_expr_test": [
            {"expr": query, "eval_time": f"{minute}m", "exp_samples": firing}
            for minute in ([25] if alert else range(20, 31))
        ],
    }


def test_every_alert_fires_for_its_trouble_and_not_for_less(tmp_path):
    rules = yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]
    tried = {"S3GatewayDown", *(row[0] for row in TROUBLES + JOINT_TROUBLES)}
    assert {rule["alert"] for rule in rules} == tried
    cases = [
        alert_case({}),
        alert_case({}, "S3GatewayDown", up="1x15 0x14"),
        alert_case({}, up="1x22 0 0 0 1x4"),
        *(alert_case(changes, alert) for alert, changes in JOINT_TROUBLES),
        *map(alert_case, HARMLESS),
    ]
    for alert, series, enough, too_little in TROUBLES:
        cases += [alert_case({series: enough}, alert), alert_case({series: too_little})]
    suite = {"rule_files": [str(ALERTS)], "tests": cases}
    (tmp_path / "suite.yaml").write_text(yaml.safe_dump(suite))
    promtool("test", "rules", tmp_path / "suite.yaml")


@pytest.mark.parametrize("workers", [1, 2])
def test_prometheus_scrapes_under_load_and_answers_every_query(
    launch, lab, vendor, authority, tmp_path, workers
):
    gateway = launch(workers=workers, locks={"file": str(tmp_path / "locks"), "wait_seconds": 60})
    # Only such a replica has the series for expiry.
    expiring = launch(
        tls=listener_tls(tmp_path / "tls", authority),
        backends={"main": KeyService(lab, vendor).backend("oidc")},
    )
    release, port = Release(EVERY_OPTION), free_port()
    target = {"targets": [each.admin_url.removeprefix("http://") for each in (gateway, expiring)]}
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
            return values("up") == [1, 1]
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
        assert values("min_over_time(up[10m])") == [1, 1]

        stored = set(api("label/__name__/values"))
        alerts = len(release.rules["groups"][0]["rules"])
        for index, query in enumerate(release.queries()):
            assert metrics_named(query) - {"unless"} <= stored, query
            # A quiet alert has no result; a panel must have one.
            assert values(query) or index < alerts, query
        [group] = api("rules")["groups"]
        assert {rule["health"] for rule in group["rules"]} == {"ok"}
        # A busy machine may well be slow.
        stirred = {rule["name"] for rule in group["rules"] if rule["state"] != "inactive"}
        assert stirred <= {"S3GatewaySlowRequests"}
    promtool("check", "metrics", input=gateway.admin("/metrics"))
