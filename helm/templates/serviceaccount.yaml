{{- $account := .Values.serviceAccount | default dict }}
{{- if $account.create }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "s3-gateway.metadata" (dict "root" . "name" $account.name "annotations" $account.annotations) | nindent 2 }}
automountServiceAccountToken: false
{{- end }}
