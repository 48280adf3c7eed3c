{{- if .Values.secrets }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "s3-gateway.metadata" (dict "root" .) | nindent 2 }}
type: Opaque
data:
  {{- range $name, $value := .Values.secrets }}
  {{ $name | quote }}: {{ $value | b64enc | quote }}
  {{- end }}
{{- end }}
