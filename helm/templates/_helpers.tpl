{{- define "s3-gateway.name" -}}
{{- default .Chart.Name .Values.nameOverride | trunc 63 | trimSuffix "-" -}}
{{- end -}}

{{/* Short enough to take the suffix -dashboard. */}}
{{- define "s3-gateway.fullname" -}}
{{- $name := include "s3-gateway.name" . -}}
{{- $joined := ternary .Release.Name (printf "%s-%s" .Release.Name $name) (contains $name .Release.Name) -}}
{{- default $joined .Values.fullnameOverride | trunc 53 | trimSuffix "-" -}}
{{- end -}}

{{- define "s3-gateway.selectorLabels" -}}
app.kubernetes.io/name: {{ include "s3-gateway.name" . | quote }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "s3-gateway.labels" -}}
{{ include "s3-gateway.selectorLabels" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end -}}

{{/* Takes a dict of `root` and, at will, `name` or `suffix`, `labels` and `annotations`. */}}
{{- define "s3-gateway.metadata" -}}
name: {{ .name | default (print (include "s3-gateway.fullname" .root) (.suffix | default "")) | quote }}
namespace: {{ .root.Release.Namespace | quote }}
labels:
  {{- merge (include "s3-gateway.labels" .root | fromYaml) (.labels | default dict) | toYaml | nindent 2 }}
{{- with .annotations }}
annotations:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end -}}

{{- define "s3-gateway.secretName" -}}
{{- if .Values.secrets -}}
{{- include "s3-gateway.fullname" . -}}
{{- else -}}
{{- .Values.existingSecret -}}
{{- end -}}
{{- end -}}

{{- define "s3-gateway.serviceAccountName" -}}
{{- with .Values.serviceAccount -}}
{{- .name | default (ternary (include "s3-gateway.fullname" $) "" (not (empty .create))) -}}
{{- end -}}
{{- end -}}

{{- define "s3-gateway.image" -}}
{{- $image := .Values.image -}}
{{- $image.repository }}:{{ $image.tag | default .Chart.AppVersion }}{{ with $image.digest }}@{{ . }}{{ end -}}
{{- end -}}

{{/* Spreads by anti-affinity, because a spread constraint would turn off the cluster's own for zones. */}}
{{- define "s3-gateway.affinity" -}}
{{- $affinity := deepCopy (.Values.affinity | default dict) -}}
{{- if and .Values.spreadOverNodes (not $affinity.podAntiAffinity) (not .Values.topologySpreadConstraints) -}}
{{- $replicas := dict "matchLabels" (include "s3-gateway.selectorLabels" . | fromYaml) -}}
{{- $term := dict "topologyKey" "kubernetes.io/hostname" "labelSelector" $replicas -}}
{{- $preferred := list (dict "weight" 100 "podAffinityTerm" $term) -}}
{{- $_ := set $affinity "podAntiAffinity" (dict "preferredDuringSchedulingIgnoredDuringExecution" $preferred) -}}
{{- end -}}
{{- with $affinity }}{{ toYaml . }}{{ end -}}
{{- end -}}

{{- define "s3-gateway.settings" -}}
{{- $config := deepCopy .Values.config -}}
{{- if .Values.tls.existingSecret -}}
{{- $_ := set $config "tls" (dict "cert_file" "tls/tls.crt" "key_file" "tls/tls.key") -}}
{{- end -}}
{{- if and (.Values.etcdTls).existingSecret ($config.locks).etcd -}}
{{- $_ := merge $config.locks.etcd (dict "cert_file" "etcd/tls.crt" "key_file" "etcd/tls.key") -}}
{{- end -}}
{{- toYaml $config -}}
{{- end -}}

{{/* What a pod reads only at start: the settings, and the secrets that they name as ${NAME}. */}}
{{- define "s3-gateway.checksum" -}}
{{- $settings := include "s3-gateway.settings" . -}}
{{- $variables := dict -}}
{{- range $name, $value := .Values.secrets -}}
{{- if contains (printf "${%s}" $name) $settings -}}
{{- $_ := set $variables $name $value -}}
{{- end -}}
{{- end -}}
{{- list $settings $variables | toJson | sha256sum -}}
{{- end -}}

{{/* Room for limits.spool_mb and 100 MB more. The value of a ${NAME} is not known here. */}}
{{- define "s3-gateway.tmpVolume" -}}
{{- $spool := dig "limits" "spool_mb" 10000 .Values.config -}}
{{- if and (kindIs "string" $spool) (not (regexMatch `^[0-9]+$` $spool)) -}}
{}
{{- else -}}
{sizeLimit: {{ addf $spool 100 | int64 }}M}
{{- end -}}
{{- end -}}
