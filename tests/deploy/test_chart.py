"""The chart as Helm renders it."""

import tomllib

import kubernetes_validate
import pytest
import yaml

from gateway.config.schema import LimitSettings, Settings
from tests.deploy.chart import (
    CHART,
    EVERY_OPTION,
    ROOT,
    HelmError,
    Release,
    documented,
    helm,
    values,
)

CUSTOM_KINDS = {"ServiceMonitor", "PrometheusRule"}
ETCD = "endpoints: ['https://etcd:2379']"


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
    layers = documented("yaml"), overrides
    report = helm("lint", CHART, "--strict", "--kube-version=v1.30.0", layers=layers)
    assert "1 chart(s) linted, 0 chart(s) failed" in report
    assert "[ERROR]" not in report and "[WARNING]" not in report


@pytest.mark.parametrize("version", ["1.25", "1.37"])
def test_manifests_pass_the_strict_schemas(plain, full, version):
    kinds = {each["kind"] for each in plain.manifests}
    assert kinds == {"Deployment", "Service", "ConfigMap", "Secret"}
    optional = {"Ingress", "HorizontalPodAutoscaler", "PodDisruptionBudget", *CUSTOM_KINDS}
    optional |= {"ServiceAccount", "NetworkPolicy"}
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
        ("config: {clients: [{secret_key: plain, buckets: {}}]}", "would be stored in a ConfigMap"),
        ("config: {clients: [{secret_key_file: secrets/TYPO, buckets: {}}]}", "has no entry TYPO"),
        ("existingSecret: mine", "either secrets or existingSecret"),
        ("ingress: {enabled: true}", "ingress.hosts needs"),
        ("prometheusRule: {enabled: true}", "needs serviceMonitor.enabled"),
        ("config: {backends: {tencent: {dialect: coss}}}", "/dialect.*one of 'cos', 'oss'"),
        ("config: {backends: {tencent: {regoin: x}}}", "'regoin' not allowed"),
        ("config: {limits: {max_request: 5}}", "'max_request' not allowed"),
        ("config: {workers: two}", "/workers.*does not match"),
        ("config: {default_backend: tencnet}", "default_backend names no backend; there are: tenc"),
        ("config: {buckets: {a: {backend: ali}}}", "buckets.a.backend names no backend"),
        ("config: {locks: {file: /tmp/locks}}", "locks.file cannot be used"),
        ("config: {locks: {}}", "needs etcd.endpoints"),
        ("config: {locks: {etcd: {endpoints: ['etcd:2379']}}}", "must start with https://"),
        ("config: {locks: {etcd: {endpoints: ['https://a:b@etcd']}}}", "no user or password"),
        ("config: {locks: {etcd: {" + ETCD + ", password: plain}}}", "stored in a ConfigMap"),
        ("config: {locks: {etcd: {" + ETCD + ", password_file: secrets/X}}}", "has no entry X"),
        ("config: {locks: {etcd: {" + ETCD + ", user: 007}}}", "/user.*want string"),
        ("etcdTls: {existingSecret: mine}", "needs config.locks.etcd"),
        (
            "{etcdTls: {existingSecret: a}, config: {locks: {etcd: {" + ETCD + ", key_file: k}}}}",
            "either etcdTls.existingSecret or cert_file",
        ),
        ("image: {digest: abc}", "/image/digest.*does not match"),
        ("serviceAccount: {annotations: {a: b}}", "needs serviceAccount.create"),
        ("service: {loadBalancerSourceRanges: [10.0.0.0/8]}", "needs service.type LoadBalancer"),
        ("{networkPolicy: {enabled: true}, service: {type: NodePort}}", "networkPolicy.from must"),
        ("{networkPolicy: {enabled: true}, serviceMonitor: {enabled: true}}", "adminFrom must"),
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
    with pytest.raises(HelmError, match=message):
        Release(override)


@pytest.mark.parametrize(
    "config",
    [
        "{workers: '2', limits: {idle_seconds: '1.5', max_requests: '${MAX}'}}",
        "{backends: {tencent: {dialect: COS, create_only: 'yes'}}, log: {level: '${LEVEL}'}}",
        "{default_backend: '${BACKEND}', buckets: {'${BUCKET}': {backend: '${BACKEND}'}}}",
        "{backends: {'${NAME}': {dialect: '${DIALECT}', region: 1}}, default_backend: other}",
        "{locks: {etcd: {endpoints: ['${ETCD}', 'https://${HOST}:2379']}}}",
    ],
)
def test_text_and_variables_reach_the_gateway(config):
    rendered = yaml.safe_load(Release(f"config: {config}").settings_text)
    assert values(f"config: {config}")["config"].items() <= rendered.items()


@pytest.mark.parametrize(
    ("limits", "volume"),
    [
        ("{}", {"sizeLimit": f"{LimitSettings().spool_mb + 100}M"}),
        ("{spool_mb: 0}", {"sizeLimit": "100M"}),
        ("{spool_mb: '0500'}", {"sizeLimit": "600M"}),
        ("{spool_mb: 20000000}", {"sizeLimit": "20000100M"}),
        ("{spool_mb: '${SPOOL}'}", {}),
    ],
)
def test_the_temporary_folder_has_room_for_the_spool(limits, volume):
    pod = Release(f"config: {{limits: {limits}}}").pod
    assert {"name": "tmp", "emptyDir": volume} in pod["volumes"]


def on_backend(**settings):
    return {"backends": {"tencent": settings}}


def holding(secret):
    """For each secret setting, the `config`s that have `secret` in it."""
    uri = {"source": "uri", "url": f"http://keys.test/?ticket={secret}"}
    return {
        "secret_key": [
            on_backend(secret_key=secret),
            {"clients": [{"secret_key": secret, "buckets": {}}]},
        ],
        "security_token": [on_backend(security_token=secret)],
        "password": [{"locks": {"etcd": {"endpoints": ["https://etcd"], "password": secret}}}],
        "proxy": [
            on_backend(proxy=f"http://{login}@proxy.test:3128")
            for login in (f"me:{secret}", f"${{USER}}:{secret}", secret)
        ],
        "url": [
            on_backend(credentials=uri),
            on_backend(credentials={"source": "assume_role", "via": uri}),
        ],
    }


def test_no_secret_setting_reaches_the_config_map():
    secret_settings = {
        name
        for section in Settings.model_json_schema()["$defs"].values()
        for name, setting in section.get("properties", {}).items()
        if "'writeOnly': True" in str(setting)
    }
    assert secret_settings == {*holding(""), "access_key"}  # which only names a key
    for name in holding(""):
        for plain, hidden in zip(holding("plain")[name], holding("${HIDDEN}")[name], strict=True):
            with pytest.raises(HelmError, match="stored in a ConfigMap"):
                Release({"config": plain})
            assert "${HIDDEN}" in Release({"config": hidden}).settings_text


@pytest.mark.parametrize(
    "settings",
    [
        {"proxy": "http://proxy.test:3128"},
        {"proxy": "env", "credentials": {"source": "oidc"}},
        {"credentials": {"source": "oidc", "url": "https://sts.test/"}},
    ],
)
def test_an_address_without_a_secret_may_stand_in_config(settings):
    rendered = yaml.safe_load(Release({"config": on_backend(**settings)}).settings_text)
    assert settings.items() <= rendered["backends"]["tencent"].items()


def test_values_kept_from_an_older_chart_still_render():
    """With `helm upgrade --reuse-values`, newer values have no defaults."""
    newer = ("etcdTls", "serviceAccount", "networkPolicy", "spreadOverNodes", "extraVolumes")
    release = Release(dict.fromkeys(newer))
    assert not {"serviceAccountName", "affinity"} & release.pod.keys()


def test_a_digest_pins_the_image(full):
    assert full.container["image"].endswith(f"/s3-gateway:0.1.0@sha256:{4 * '0123456789abcdef'}")


def test_the_pod_runs_as_the_chosen_account(plain, full):
    assert "serviceAccountName" not in plain.pod
    account = full.find("ServiceAccount")["metadata"]
    assert account["annotations"] == {"example.com/role": "storage"}
    assert full.pod["serviceAccountName"] == account["name"]
    for create in (True, False):
        release = Release({"serviceAccount": {"create": create, "name": "mine"}})
        made = [each for each in release.manifests if each["kind"] == "ServiceAccount"]
        assert [each["metadata"]["name"] for each in made] == create * ["mine"]
        assert release.pod["serviceAccountName"] == "mine"


def test_additions_reach_the_pod_and_the_service(full):
    assert [each["name"] for each in full.pod["containers"]] == ["gateway", "sidecar"]
    assert [each["name"] for each in full.pod["initContainers"]] == ["prepare"]
    assert {"name": "shared", "emptyDir": {}} in full.pod["volumes"]
    assert {"name": "shared", "mountPath": "/shared"} in full.container["volumeMounts"]
    assert full.pod["priorityClassName"] == "storage"
    assert full.find("Service")["spec"]["loadBalancerSourceRanges"] == ["10.0.0.0/8", "fd00::/8"]


def test_replicas_avoid_each_other_unless_placed_otherwise(plain, full):
    apart = plain.pod["affinity"]["podAntiAffinity"]
    [preference] = apart["preferredDuringSchedulingIgnoredDuringExecution"]
    term = preference["podAffinityTerm"]
    assert term["topologyKey"] == "kubernetes.io/hostname"
    assert term["labelSelector"] == plain.deployment["spec"]["selector"]
    both = Release("affinity: {nodeAffinity: {}}").pod["affinity"]
    assert both == {"nodeAffinity": {}, "podAntiAffinity": apart}
    assert full.pod["affinity"] == values(EVERY_OPTION)["affinity"]
    for override in ("spreadOverNodes: false", "topologySpreadConstraints: [{maxSkew: 1}]"):
        assert "affinity" not in Release(override).pod


def test_the_network_policy_opens_only_what_is_named(full):
    least = Release("networkPolicy: {enabled: true}").find("NetworkPolicy")["spec"]
    assert least["podSelector"] == full.deployment["spec"]["selector"]
    assert least["policyTypes"] == ["Ingress"]
    assert least["ingress"] == [
        {"ports": [{"port": "s3", "protocol": "TCP"}], "from": [{"podSelector": {}}]}
    ]
    given, most = values(EVERY_OPTION)["networkPolicy"], full.find("NetworkPolicy")["spec"]
    peers = {rule["ports"][0]["port"]: rule.get("from") for rule in most["ingress"]}
    assert peers == {"s3": given["from"], "admin": given["adminFrom"], 8080: None}
    assert most["policyTypes"] == ["Ingress", "Egress"]
    assert [each["port"] for rule in most["egress"] for each in rule["ports"]] == [
        53,
        53,
        443,
        2379,
    ]


def test_the_documented_network_policy_is_valid():
    policy = Release(documented("yaml", "Limit who can connect")).find("NetworkPolicy")
    assert kubernetes_validate.validate(policy, "1.25", strict=True) == "1.25"


def test_default_values_ask_for_an_image():
    with pytest.raises(HelmError, match="build the Docker"):
        helm("template", CHART)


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
