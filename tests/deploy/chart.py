"""The chart, rendered by real Helm."""

import json
import re
import subprocess
import tempfile
from pathlib import Path

import yaml

from tests.support.process import BIN

ROOT = Path(__file__).parents[2]
CHART = ROOT / "helm"

EVERY_OPTION = """
imagePullSecrets: [{name: pull}]
image: {digest: "sha256:0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef"}
config:
  workers: 2
  domain: s3.example.com
  locks: {etcd: {endpoints: ["https://etcd:2379"], user: gateway, password: "${ETCD_PASSWORD}"}}
etcdTls: {existingSecret: etcd-client}
serviceAccount: {create: true, annotations: {example.com/role: storage}}
networkPolicy:
  enabled: true
  from: [{ipBlock: {cidr: 10.0.0.0/8}}]
  adminFrom: [{namespaceSelector: {matchLabels: {team: monitoring}}}]
  extraIngress: [{ports: [{port: 8080}]}]
  egress: [{ports: [{port: 443}, {port: 2379}]}]
priorityClassName: storage
extraVolumes: [{name: shared, emptyDir: {}}]
extraVolumeMounts: [{name: shared, mountPath: /shared}]
extraContainers: [{name: sidecar, image: sidecar}]
extraInitContainers: [{name: prepare, image: prepare}]
tls: {existingSecret: listener}
upstreamCa: {existingConfigMap: authorities}
extraEnv: [{name: TZ, value: UTC}]
service:
  type: LoadBalancer
  port: 443
  annotations: {example.com/internal: "true"}
  loadBalancerSourceRanges: [10.0.0.0/8, "fd00::/8"]
ingress:
  enabled: true
  className: nginx
  hosts: [s3.example.com, "*.s3.example.com"]
  tls: [{secretName: public, hosts: [s3.example.com]}]
autoscaling: {enabled: true}
podDisruptionBudget: {enabled: true, maxUnavailable: 50%}
serviceMonitor: {enabled: true, labels: {release: prometheus}}
prometheusRule: {enabled: true, labels: {release: prometheus}}
grafanaDashboard: {enabled: true}
podAnnotations: {example.com/team: storage}
podLabels: {team: storage}
nodeSelector: {kubernetes.io/os: linux}
tolerations: [{key: storage, operator: Exists}]
affinity:
  podAntiAffinity:
    requiredDuringSchedulingIgnoredDuringExecution: [{topologyKey: kubernetes.io/hostname}]
topologySpreadConstraints:
  - {maxSkew: 1, topologyKey: topology.kubernetes.io/zone, whenUnsatisfiable: ScheduleAnyway}
"""


def documented(language, heading=""):
    """The first example in this language on the deployment page, or below one of its headings."""
    page = (ROOT / "docs/deployment.md").read_text()
    return re.search(f"```{language}\n(.*?)```", page[page.index(f"# {heading}") :], re.DOTALL)[1]


class HelmError(Exception):
    """Holds what Helm printed."""


def helm(*arguments, layers=()):
    """Helm's output. Each layer of values is a dict, or YAML that Helm itself reads and retypes."""
    with tempfile.TemporaryDirectory() as home:
        command = [BIN / "helm", *arguments]
        for number, layer in enumerate(layers):
            file = Path(home, f"{number}.yaml")
            file.write_text(layer if isinstance(layer, str) else json.dumps(layer))
            command.append(f"--values={file}")
        # An empty home has no cluster and no plugins.
        run = subprocess.run(command, env={"HOME": home}, capture_output=True, text=True)
    if run.returncode:
        raise HelmError(run.stdout + run.stderr)
    return run.stdout


def values(*overrides):
    """The documented values under each override in YAML, to compare a release with."""
    merged = {}
    for layer in (documented("yaml"), *overrides):
        merged = _merged(merged, yaml.safe_load(layer))
    return merged


def _merged(base, override):
    if not (isinstance(base, dict) and isinstance(override, dict)):
        return override
    return base | {name: _merged(base.get(name), value) for name, value in override.items()}


class Release:
    def __init__(self, *overrides, name="store"):
        layers = documented("yaml"), *overrides
        text = helm("template", name, CHART, "--namespace=storage", layers=layers)
        self.manifests = [each for each in yaml.safe_load_all(text) if each]
        self.deployment = self.find("Deployment")
        self.template = self.deployment["spec"]["template"]
        self.pod = self.template["spec"]
        self.container = self.pod["containers"][0]

    def find(self, kind, suffix=""):
        """Of the manifests of a kind, the one whose name adds just `suffix` to the release's."""
        [deployment] = [each for each in self.manifests if each["kind"] == "Deployment"]
        name = deployment["metadata"]["name"] + suffix
        [found] = [
            each
            for each in self.manifests
            if (each["kind"], each["metadata"]["name"]) == (kind, name)
        ]
        return found

    @property
    def settings_text(self):
        return self.find("ConfigMap")["data"]["gateway.yaml"]

    @property
    def rules(self):
        return self.find("PrometheusRule")["spec"]

    @property
    def dashboard(self):
        return json.loads(self.find("ConfigMap", "-dashboard")["data"]["s3-gateway.json"])

    def queries(self):
        """Every PromQL expression in the rules and the dashboard, with variables filled in."""
        found = [rule["expr"] for group in self.rules["groups"] for rule in group["rules"]]
        found += [each["expr"] for panel in self.dashboard["panels"] for each in panel["targets"]]
        for variable in self.dashboard["templating"]["list"]:
            if variable["type"] == "query":
                found.append(re.fullmatch(r"label_values\((.+), \w+\)", variable["query"])[1])
        filled = (each.replace("$__rate_interval", "1m") for each in found)
        return [re.sub(r"\$(namespace|job)", ".*", each) for each in filled]


def metrics_named(query):
    """Whatever is left of an expression without its functions, labels, ranges and numbers."""
    bare = re.sub(r"\{.*?\}|\[.*?\]|\bsum by \(.*?\)|\w+\(", " ", query)
    return set(re.findall(r"\b[a-z_]\w*", bare))
