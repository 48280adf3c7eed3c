{{- if .Values.serviceMonitor.enabled }}
{{- $component := dict "app.kubernetes.io/component" "metrics" }}
# A Service of its own, so that a load balancer on the S3 one never carries the admin port.
apiVersion: v1
kind: Service
metadata:
  {{- include "s3-gateway.metadata" (dict "root" . "suffix" "-metrics" "labels" $component) | nindent 2 }}
spec:
  clusterIP: None
  selector:
    {{- include "s3-gateway.selectorLabels" . | nindent 4 }}
  ports:
    - name: admin
      port: {{ .Values.config.admin_listen | splitList ":" | last | atoi }}
      targetPort: admin
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "s3-gateway.metadata" (dict "root" . "labels" .Values.serviceMonitor.labels) | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "s3-gateway.selectorLabels" . | nindent 6 }}
      {{- toYaml $component | nindent 6 }}
  endpoints:
    - port: admin
      path: /metrics
      interval: {{ quote .Values.serviceMonitor.interval }}
{{- end }}
