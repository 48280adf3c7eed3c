{{- if .Values.prometheusRule.enabled }}
{{- $release := printf `job="%s-metrics", namespace="%s"` (include "s3-gateway.fullname" .) .Release.Namespace }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "s3-gateway.metadata" (dict "root" . "labels" .Values.prometheusRule.labels) | nindent 2 }}
spec:
  {{- .Files.Get "files/alerts.yaml" | replace `job="s3-gateway"` $release | nindent 2 }}
{{- end }}
