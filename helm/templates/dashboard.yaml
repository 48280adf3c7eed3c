{{- if .Values.grafanaDashboard.enabled }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "s3-gateway.metadata" (dict "root" . "suffix" "-dashboard" "labels" .Values.grafanaDashboard.labels) | nindent 2 }}
data:
  s3-gateway.json: |
    {{- .Files.Get "files/dashboard.json" | nindent 4 }}
{{- end }}
