"""The chart as Helm renders it."""

import tomllib

import helm_python as helm
import kubernetes_validate
import pytest
import yaml

from tests.deploy.chart import CHART, EVERY_OPTION, ROOT, Release, values

CUSTOM_KINDS = {"ServiceMonitor", "PrometheusRule"}
WARNING = 2


@pytest.fixture(scope="module")
def plain():
    return Release()


@pytest.fixture(scope="module")
def full():
    return Release(EVERY_OPTION)


def selects(selector, manifest):
    return selector.items() <= manifest["metadata"]["labels"].items()


@pytest.mark.parametrize("overrides", [{}, EVERY_OPTION], ids=["example", "every option"])
def test_helm_lint_has_no_warning(overrides):
    report = helm.lint(CHART, values(overrides), strict=True, kube_version="v1.30.0")
    assert report["total_charts_linted"] == 1
    assert not report["errors"]
    assert not [each for each in report["messages"] or () if each["severity"] >= WARNING]


@pytest.mark.parametrize("version", ["1.25", "1.37"])
def test_manifests_pass_the_strict_schemas(plain, full, version):
    kinds = {each["kind"] for each in plain.manifests}
    assert kinds == {"Deployment", "Service", "ConfigMap", "Secret"}
    optional = {"Ingress", "HorizontalPodAutoscaler", "PodDisruptionBudget", *CUSTOM_KINDS}
    assert {each["kind"] for each in full.manifests} == kinds | optional
    for manifest in plain.manifests + full.manifests:
        if manifest["kind"] in CUSTOM_KINDS:
            # The validator has no CRDs. Their specs have tests of their own.
            manifest = {"apiVersion": "v1", "kind": "ConfigMap", "metadata": manifest["metadata"]}
        assert kubernetes_validate.validate(manifest, version, strict=True) == version


def test_the_pod_is_locked_down(plain):
    assert plain.deployment["spec"]["replicas"] == 2
    security = plain.pod["securityContext"] | plain.container["securityContext"]
    assert security["runAsNonRoot"] and security["readOnlyRootFilesystem"]
    assert security["allowPrivilegeEscalation"] is False
    assert plain.pod["automountServiceAccountToken"] is False
    user = f"\nUSER {security['runAsUser']}:{security['runAsGroup']}\n"
    assert user in (ROOT / "Dockerfile").read_text()
    writable = [each for each in plain.container["volumeMounts"] if not each.get("readOnly")]
    assert [each["mountPath"] for each in writable] == ["/tmp"]


def test_the_default_tag_is_the_packages_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    release = Release({"image": {"repository": "mine", "tag": ""}})
    assert release.container["image"] == f"mine:{version}"


@pytest.mark.parametrize(
    ("shutdown", "grace"),
    [
        ("{}", 140),
        ("{delay_seconds: 0, drain_seconds: 0.5}", 11),
        ("{drain_seconds: 2000000}", 2000020),
    ],
)
def test_the_grace_period_covers_delay_and_drain(shutdown, grace):
    pod = Release(f"config: {{shutdown: {shutdown}}}").pod
    assert repr(pod["terminationGracePeriodSeconds"]) == repr(grace)


def test_pods_roll_only_for_what_they_read_at_start(plain):
    assert Release().template == plain.template
    assert Release("config: {region: elsewhere}").template != plain.template
    assert Release("secrets: {BACKUP_SECRET: rotated}").template == plain.template
    variable = "config: {clients: [{access_key: a, secret_key: '${BACKUP_SECRET}', buckets: {}}]}"
    rotated = Release(variable, "secrets: {BACKUP_SECRET: rotated}")
    assert rotated.template != Release(variable).template


def test_numbers_reach_the_gateway_as_written():
    release = Release(
        "config: {backends: {tencent: {appid: 1250000001}}, limits: {max_requests: 10000000}}",
        "config: {complete: {hold_seconds: 0.25}, buckets: {'007': {backend: tencent}}}",
    )
    settings = yaml.load(release.settings_text, yaml.BaseLoader)
    assert settings["backends"]["tencent"]["appid"] == "1250000001"
    assert settings["limits"] == {"max_requests": "10000000"}
    assert settings["complete"] == {"hold_seconds": "0.25"}
    assert list(settings["buckets"]) == ["007"]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("image: {repository: ''}", "image.repository is required"),
        ("config: {clients: []}", "config.clients needs at least one client"),
        ("config: {default_backend: ''}", "no bucket is served"),
        ("config: {listen: '127.0.0.1:9000'}", "config.listen must be 0.0.0.0:PORT"),
        ("config: {clients: [{secret_key: plain}]}", "would be stored in a ConfigMap"),
        ("config: {clients: [{secret_key_file: secrets/TYPO}]}", "secrets has no entry TYPO"),
        ("existingSecret: mine", "either secrets or existingSecret"),
        ("ingress: {enabled: true}", "ingress.hosts needs"),
        ("prometheusRule: {enabled: true}", "needs serviceMonitor.enabled"),
        ("replicas: 3", "'replicas' not allowed"),
        ("image: {tag: 1.10}", "/image/tag.*want string"),
        ("secrets: {BACKUP_SECRET: 12345678901234567890}", "/BACKUP_SECRET.*want string"),
        ("config: {clients: [{access_key: 012345}]}", "/access_key.*want string"),
        ("config: {buckets: {a: {backend: tencent, bucket: 1e10}}}", "/bucket.*want string"),
        ("config: {clients: [{buckets: {a: null}}]}", "/buckets/a.*got null"),
        ("config: {shutdown: {drain_seconds: '${DRAIN}'}}", "/drain_seconds.*want number"),
    ],
)
def test_a_mistake_stops_the_render(override, message):
    with pytest.raises(helm.HelmError, match=message):
        Release(override)


def test_default_values_ask_for_an_image():
    with helm.Chart.load(CHART) as chart, pytest.raises(helm.HelmError, match="build the Docker"):
        chart.render({})


def test_an_existing_secret_replaces_the_charts():
    release = Release({"secrets": None, "existingSecret": "mine"})
    assert "Secret" not in {each["kind"] for each in release.manifests}
    assert release.container["envFrom"] == [{"secretRef": {"name": "mine"}}]
    assert {"name": "secrets", "secret": {"secretName": "mine"}} in release.pod["volumes"]


def test_only_the_s3_port_is_exposed(full):
    service = full.find("Service")
    assert [port["targetPort"] for port in service["spec"]["ports"]] == ["s3"]
    ingress = full.find("Ingress")
    routes = [
        path["backend"] for rule in ingress["spec"]["rules"] for path in rule["http"]["paths"]
    ]
    assert routes == 2 * [
        {"service": {"name": service["metadata"]["name"], "port": {"name": "s3"}}}
    ]
    annotations = ingress["metadata"]["annotations"]
    nginx = {name.partition("/")[2]: value for name, value in annotations.items()}
    assert (nginx["proxy-body-size"], nginx["proxy-request-buffering"]) == ("0", "off")
    assert nginx["backend-protocol"] == "HTTPS"


def test_selectors_find_their_targets(full):
    services = [each for each in full.manifests if each["kind"] == "Service"]
    selectors = [each["spec"]["selector"] for each in services]
    for kind in ("Deployment", "PodDisruptionBudget"):
        selectors.append(full.find(kind)["spec"]["selector"]["matchLabels"])
    other_pod = Release(name="other").template
    assert all(selects(each, full.template) and not selects(each, other_pod) for each in selectors)

    monitor = full.find("ServiceMonitor")["spec"]
    [scraped] = [each for each in services if selects(monitor["selector"]["matchLabels"], each)]
    [endpoint], [port] = monitor["endpoints"], scraped["spec"]["ports"]
    assert (endpoint["port"], port["targetPort"]) == (port["name"], "admin")
    # The operator names a job after its Service.
    job = f'job="{scraped["metadata"]["name"]}", namespace="storage"'
    assert all(job in rule["expr"] for rule in full.rules["groups"][0]["rules"])


def test_the_autoscaler_owns_the_replica_count(full):
    assert "replicas" not in full.deployment["spec"]
    target = full.find("HorizontalPodAutoscaler")["spec"]["scaleTargetRef"]
    assert target["name"] == full.deployment["metadata"]["name"]


def test_the_longest_release_name_gives_legal_names():
    release = Release(EVERY_OPTION, name="r" * 53)
    assert max(len(each["metadata"]["name"]) for each in release.manifests) <= 63
