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
          summary: "Data was damaged between the gateway and {{ $labels.backend }}."
          description: The upload or download failed, so the client can retry. See the checksum_mismatch log lines.

      - alert: S3GatewayLockStoreDown
        expr: |
          sum by (namespace, job, backend) (rate(s3gateway_lock_store_errors_total{job="s3-gateway"}[3m])) > 0
        for: 4m
        labels:
          severity: critical
        annotations:
          summary: "The lock store keeps failing, and with it writes to {{ $labels.backend }}."
          description: The lock_store_down log lines give the cause. Run `s3-gateway check` in a pod.

      - alert: S3GatewayLockWaitsRanOut
        expr: |
          sum by (namespace, job, backend) (rate(s3gateway_lock_timeouts_total{job="s3-gateway"}[5m])) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Writes to {{ $labels.backend }} keep being refused because their key stays locked."
          description: Too many clients write one key, or the vendor is slow. The request log lines with ConditionalRequestConflict or SlowDown name the keys.

      - alert: S3GatewayLeasesLapsed
        expr: |
          sum by (namespace, job, backend) (increase(s3gateway_leases_lapsed_total{job="s3-gateway"}[15m])) > 0
        labels:
          severity: warning
        annotations:
          summary: "A lock on a key of {{ $labels.backend }} ran out instead of being released."
          description: A gateway was killed, was paused or lost its lock store in the middle of a write. See the lease_lapsed log lines.

      - alert: S3GatewayListingWaitsRanOut
        expr: |
          sum by (namespace, job, backend, cause) (increase(s3gateway_listing_waits_failed_total{job="s3-gateway"}[15m])) > 0
        labels:
          severity: warning
        annotations:
          summary: "Writes to {{ $labels.backend }} were acknowledged before a listing showed them: {{ $labels.cause }}."
          description: A listing may have missed them. For timeout, raise listing_wait_seconds. For denied, let the vendor key list the bucket.
