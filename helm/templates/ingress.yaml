{{- if .Values.ingress.enabled }}
{{- $annotations := deepCopy (.Values.ingress.annotations | default dict) }}
{{- if or .Values.tls.existingSecret .Values.config.tls }}
{{- $_ := set $annotations "nginx.ingress.kubernetes.io/backend-protocol" "HTTPS" }}
{{- end }}
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- include "s3-gateway.metadata" (dict "root" . "annotations" $annotations) | nindent 2 }}
spec:
  {{- with .Values.ingress.className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- with .Values.ingress.tls }}
  tls:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  rules:
    {{- range .Values.ingress.hosts }}
    - host: {{ quote . }}
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service:
                name: {{ include "s3-gateway.fullname" $ | quote }}
                port:
                  name: s3
    {{- end }}
{{- end }}
