{{/* Mistakes that would otherwise show as a crashing pod, or not at all. */}}
{{- define "s3-gateway.checks" -}}
{{- $config := .Values.config -}}
{{- if not .Values.image.repository -}}
  {{- fail "image.repository is required: no image is published, so build the Dockerfile and push it" -}}
{{- end -}}
{{- if not $config.clients -}}
  {{- fail "config.clients needs at least one client: no request is anonymous" -}}
{{- end -}}
{{- if not $config.backends -}}
  {{- fail "config.backends needs at least one backend" -}}
{{- end -}}
{{- if not (or $config.default_backend $config.buckets) -}}
  {{- fail "no bucket is served: set config.default_backend or config.buckets" -}}
{{- end -}}
{{- range $name := list "listen" "admin_listen" -}}
  {{- if not (regexMatch `^(0\.0\.0\.0|\[::\])?:[0-9]+$` (get $config $name)) -}}
    {{- fail (printf "config.%s must be 0.0.0.0:PORT or [::]:PORT, or nothing can reach the pod" $name) -}}
  {{- end -}}
{{- end -}}
{{- if and .Values.secrets .Values.existingSecret -}}
  {{- fail "give either secrets or existingSecret" -}}
{{- end -}}
{{- if and .Values.tls.existingSecret $config.tls -}}
  {{- fail "give either tls.existingSecret or config.tls" -}}
{{- end -}}
{{- range $holder := concat ($config.clients | default list) (values ($config.backends | default dict)) -}}
  {{- range $name := list "secret_key" "security_token" -}}
    {{- if and (hasKey $holder $name) (not (contains "${" (get $holder $name | toString))) -}}
      {{- fail (printf "a %s in config would be stored in a ConfigMap: move it to secrets and set %s_file: secrets/NAME" $name $name) -}}
    {{- end -}}
  {{- end -}}
  {{- range $name := list "access_key_file" "secret_key_file" "security_token_file" -}}
    {{- $path := get $holder $name | trimPrefix "/etc/s3-gateway/" -}}
    {{- if and (hasPrefix "secrets/" $path) (not $.Values.existingSecret) (not (hasKey $.Values.secrets (base $path))) -}}
      {{- fail (printf "config names the file %s, but secrets has no entry %s" $path (base $path)) -}}
    {{- end -}}
  {{- end -}}
{{- end -}}
{{- if and .Values.ingress.enabled (not .Values.ingress.hosts) -}}
  {{- fail "ingress.hosts needs at least one host name" -}}
{{- end -}}
{{- if and .Values.prometheusRule.enabled (not .Values.serviceMonitor.enabled) -}}
  {{- fail "prometheusRule needs serviceMonitor.enabled: the rules select the job that it makes" -}}
{{- end -}}
{{- end -}}
