apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "s3-gateway.metadata" (dict "root" .) | nindent 2 }}
data:
  gateway.yaml: |
    {{- include "s3-gateway.settings" . | nindent 4 }}
