groups:
  - name: s3-gateway
    rules:
      - alert: S3GatewayDown
        expr: absent(up{job="s3-gateway"} == 1)
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: No gateway replica answers its scrape.

      - alert: S3GatewayServerErrors
        expr: |
          sum by (namespace, job, backend) (rate(s3gateway_requests_total{job="s3-gateway", code=~"InternalError|ServiceUnavailable|SlowDown"}[5m]))
            / sum by (namespace, job, backend) (rate(s3gateway_requests_total{job="s3-gateway"}[5m])) > 0.05
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests to {{ $labels.backend }} fail through no fault of the client."
          description: The backend_fault log lines and s3gateway_upstream_faults_total give the cause.

      - alert: S3GatewayBackendMisconfigured
        expr: |
          sum by (namespace, job, backend, cause) (rate(s3gateway_upstream_faults_total{job="s3-gateway", cause=~"access_key|signature|token|clock|region|addressing|needs_cname|tls"}[10m])) > 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "The gateway's own access to {{ $labels.backend }} fails: {{ $labels.cause }}."
          description: Retries will not help. Run `s3-gateway check` in a pod.

      - alert: S3GatewayCompleteFailedAfter200
        expr: |
          sum by (namespace, job, backend) (increase(s3gateway_completes_total{job="s3-gateway", outcome="failed_after_200"}[15m])) > 0
        labels:
          severity: warning
        annotations:
          summary: "A multipart upload to {{ $labels.backend }} failed after the status 200 had been sent."
          description: A client that reads only the status believes that its object was stored.

      - alert: S3GatewayDataDamagedUpstream
        expr: |
          sum by (namespace, job, backend) (increase(s3gateway_checksum_mismatches_total{job="s3-gateway", side="vendor"}[15m])) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.backend }} received other bytes than the gateway sent."
          description: The client was told to retry. See the checksum_mismatch log lines.
