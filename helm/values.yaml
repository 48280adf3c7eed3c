# docs/deployment.md has a complete example.

image:
  # Required. No image is published: build the Dockerfile and push it.
  repository: ""
  # Default: the chart's appVersion.
  tag: ""
  # sha256:... Pins the image, whatever the tag says.
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

nameOverride: ""
fullnameOverride: ""

replicaCount: 2

# The gateway's settings, as in docs/settings.md. Add `clients`, `backends`, and `default_backend`
# or `buckets`. A change rolls the pods.
config:
  listen: 0.0.0.0:9000
  admin_listen: 0.0.0.0:9090
  # The pods' grace period is the sum of these two and 10 seconds.
  shutdown:
    delay_seconds: 10
    drain_seconds: 120

# NAME: text. `config` reads an entry as the file secrets/NAME, which can be rotated without a
# restart, or as ${NAME}.
secrets: {}
# A Secret of your own to use in place of `secrets`.
existingSecret: ""

tls:
  # A kubernetes.io/tls Secret. With it the S3 port speaks HTTPS.
  existingSecret: ""

upstreamCa:
  # A ConfigMap of PEM files. A backend names one as `ca_file: ca/NAME`.
  existingConfigMap: ""

etcdTls:
  # A kubernetes.io/tls Secret with the client certificate for `config.locks.etcd`. If it also
  # holds etcd's authority, name that as `ca_file: etcd/ca.crt`.
  existingSecret: ""

serviceAccount:
  create: false
  # Default: the release's full name if created, otherwise the namespace's default account.
  name: ""
  annotations: {}

extraEnv: []
extraVolumes: []
# For the gateway's container.
extraVolumeMounts: []
extraContainers: []
extraInitContainers: []

service:
  type: ClusterIP
  port: 9000
  annotations: {}
  # For type LoadBalancer: the address ranges that may connect, such as 10.0.0.0/8.
  loadBalancerSourceRanges: []

networkPolicy:
  enabled: false
  # NetworkPolicy peers that may reach the S3 port. Default: the pods of this namespace.
  from: []
  # Peers that may reach the admin port, such as Prometheus. The kubelet's probes need no entry.
  adminFrom: []
  # Whole ingress rules, for the ports of `extraContainers`.
  extraIngress: []
  # Egress rules. If there are any, the pods reach only these and DNS.
  egress: []

ingress:
  enabled: false
  className: ""
  # Host names. For virtual-host style add "*.<config.domain>".
  hosts: []
  tls: []
  # For ingress-nginx: bodies of any size, streamed both ways.
  annotations:
    nginx.ingress.kubernetes.io/proxy-body-size: "0"
    nginx.ingress.kubernetes.io/proxy-request-buffering: "off"
    nginx.ingress.kubernetes.io/proxy-buffering: "off"
    nginx.ingress.kubernetes.io/proxy-http-version: "1.1"
    nginx.ingress.kubernetes.io/proxy-read-timeout: "300"
    nginx.ingress.kubernetes.io/proxy-send-timeout: "300"

# For one worker, which uses at most one core. Each needs `config.limits.memory_mb` (600) and 200 MB
# more. Uploads may put `config.limits.spool_mb` (10,000) on the node's disk.
resources:
  requests:
    cpu: 500m
    memory: 256Mi
  limits:
    memory: 1Gi

autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 10
  targetCPUUtilizationPercentage: 80

podDisruptionBudget:
  enabled: false
  maxUnavailable: 1

# These two need the Prometheus Operator. `labels` are those that your Prometheus selects by.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}

# A ConfigMap for Grafana's dashboard sidecar.
grafanaDashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  seccompProfile:
    type: RuntimeDefault
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]

podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
# Prefer a different node for each replica, unless `affinity.podAntiAffinity` or
# `topologySpreadConstraints` is given.
spreadOverNodes: true
affinity: {}
topologySpreadConstraints: []
