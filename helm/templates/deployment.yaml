{{- include "s3-gateway.checks" . -}}
{{- $secret := include "s3-gateway.secretName" . -}}
{{- $shutdown := .Values.config.shutdown -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "s3-gateway.metadata" (dict "root" .) | nindent 2 }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ int64 .Values.replicaCount }}
  {{- end }}
  strategy:
    type: RollingUpdate
    rollingUpdate:
      maxUnavailable: 0
  selector:
    matchLabels:
      {{- include "s3-gateway.selectorLabels" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "s3-gateway.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      annotations:
        {{- merge (dict "checksum/config" (include "s3-gateway.checksum" .)) .Values.podAnnotations | toYaml | nindent 8 }}
    spec:
      {{- with include "s3-gateway.serviceAccountName" . }}
      serviceAccountName: {{ quote . }}
      {{- end }}
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ addf $shutdown.delay_seconds $shutdown.drain_seconds 10 | ceil | int64 }}
      {{- with .Values.podSecurityContext }}
      securityContext:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- range $name := list "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" "topologySpreadConstraints" }}
      {{- with get $.Values $name }}
      {{ $name }}:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- end }}
      {{- with include "s3-gateway.affinity" . }}
      affinity:
        {{- . | nindent 8 }}
      {{- end }}
      {{- with .Values.extraInitContainers }}
      initContainers:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      containers:
        - name: gateway
          image: {{ include "s3-gateway.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [serve, --config, /etc/s3-gateway/gateway.yaml]
          {{- with $secret }}
          envFrom:
            - secretRef:
                name: {{ quote . }}
          {{- end }}
          {{- with .Values.extraEnv }}
          env:
            {{- toYaml . | nindent 12 }}
          {{- end }}
          ports:
            - name: s3
              containerPort: {{ .Values.config.listen | splitList ":" | last | atoi }}
            - name: admin
              containerPort: {{ .Values.config.admin_listen | splitList ":" | last | atoi }}
          startupProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          {{- range $name := list "resources" "securityContext" }}
          {{- with get $.Values $name }}
          {{ $name }}:
            {{- toYaml . | nindent 12 }}
          {{- end }}
          {{- end }}
          volumeMounts:
            # Only the settings use subPath, which keeps a file from being updated.
            - {name: config, mountPath: /etc/s3-gateway/gateway.yaml, subPath: gateway.yaml, readOnly: true}
            - {name: tmp, mountPath: /tmp}
            {{- if $secret }}
            - {name: secrets, mountPath: /etc/s3-gateway/secrets, readOnly: true}
            {{- end }}
            {{- if .Values.tls.existingSecret }}
            - {name: tls, mountPath: /etc/s3-gateway/tls, readOnly: true}
            {{- end }}
            {{- if .Values.upstreamCa.existingConfigMap }}
            - {name: ca, mountPath: /etc/s3-gateway/ca, readOnly: true}
            {{- end }}
            {{- if (.Values.etcdTls).existingSecret }}
            - {name: etcd, mountPath: /etc/s3-gateway/etcd, readOnly: true}
            {{- end }}
            {{- with .Values.extraVolumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
        {{- with .Values.extraContainers }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      volumes:
        - name: config
          configMap:
            name: {{ include "s3-gateway.fullname" . | quote }}
        # For the files of POST uploads, and the workers' metrics.
        - name: tmp
          emptyDir: {{ include "s3-gateway.tmpVolume" . }}
        {{- with $secret }}
        - name: secrets
          secret:
            secretName: {{ quote . }}
        {{- end }}
        {{- with .Values.tls.existingSecret }}
        - name: tls
          secret:
            secretName: {{ quote . }}
        {{- end }}
        {{- with .Values.upstreamCa.existingConfigMap }}
        - name: ca
          configMap:
            name: {{ quote . }}
        {{- end }}
        {{- with (.Values.etcdTls).existingSecret }}
        - name: etcd
          secret:
            secretName: {{ quote . }}
        {{- end }}
        {{- with .Values.extraVolumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
