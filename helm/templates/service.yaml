apiVersion: v1
kind: Service
metadata:
  {{- include "s3-gateway.metadata" (dict "root" . "annotations" .Values.service.annotations) | nindent 2 }}
spec:
  type: {{ .Values.service.type }}
  {{- with .Values.service.loadBalancerSourceRanges }}
  loadBalancerSourceRanges:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  selector:
    {{- include "s3-gateway.selectorLabels" . | nindent 4 }}
  ports:
    - name: s3
      port: {{ int64 .Values.service.port }}
      targetPort: s3
      appProtocol: {{ if or .Values.tls.existingSecret .Values.config.tls }}https{{ else }}http{{ end }}
