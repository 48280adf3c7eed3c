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
          description: A listing may have missed them. For timeout, raise listing_wait_seconds. For denied, let the vendor credentials list the bucket.

      # Not a share of all requests, which one eager client could raise. Only operations that
      # cannot succeed without the vendor count as a sign of life.
      - alert: S3GatewayBackendDenied
        expr: |
          sum by (namespace, job, backend) (rate(s3gateway_backend_denials_total{job="s3-gateway"}[10m])) > 0
            unless sum by (namespace, job, backend) (rate(s3gateway_requests_total{job="s3-gateway", code=~"OK|NoSuchKey", operation=~"GetObject|HeadObject|PutObject|PostObject|UploadPart|CopyObject|ListObjects|ListObjectsV2"}[10m])) > 0
        for: 11m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.backend }} refuses the gateway's credentials, and no read, write or listing succeeds."
          description: Look at the key's policy and the account's balance. The backend_denied log lines name the buckets. Run `s3-gateway check` in a pod.

      - alert: S3GatewayRequestsNearLimit
        expr: |
          s3gateway_requests_in_flight{job="s3-gateway"} / (s3gateway_requests_limit{job="s3-gateway"} > 0) > 0.8
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} uses {{ $value | humanizePercentage }} of its allowance of requests for {{ $labels.backend }}."
          description: Unless the vendor is slow, add replicas or raise limits.max_requests.

      - alert: S3GatewayMemoryNearLimit
        expr: |
          s3gateway_memory_reserved_bytes{job="s3-gateway"} / s3gateway_memory_limit_bytes{job="s3-gateway"} > 0.8
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has set aside {{ $value | humanizePercentage }} of its memory for requests."
          description: One client is refused at about this point. Add replicas, or raise limits.memory_mb together with the pod's memory limit.

      - alert: S3GatewaySheddingRequests
        expr: |
          sum by (namespace, job, limit) (rate(s3gateway_requests_shed_total{job="s3-gateway", limit=~"backend|connections|memory|spool"}[5m])) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Requests keep getting SlowDown at the {{ $labels.limit }} limit."
          description: Add replicas, or raise limits.max_requests (backend), limits.max_connections, limits.memory_mb or limits.spool_mb.

      - alert: S3GatewayOutOfMemory
        expr: |
          increase(s3gateway_requests_shed_total{job="s3-gateway", limit=~"out_of_memory|out_of_files"}[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} ran short: {{ $labels.limit }}."
          description: Lower limits.memory_mb or limits.max_connections, or give the process more memory or files.

      - alert: S3GatewaySlowRequests
        expr: |
          histogram_quantile(0.9, sum by (namespace, job, backend, le) (rate(s3gateway_request_duration_seconds_bucket{job="s3-gateway", operation=~"HeadObject|HeadBucket|ListObjects|ListObjectsV2|CreateMultipartUpload"}[5m]))) > 2.5
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "A tenth of the small requests to {{ $labels.backend }} take over {{ $value | humanizeDuration }}."
          description: If s3gateway_upstream_duration_seconds rose too, the vendor or the network is slow. If not, the gateway is short of CPU.

      - alert: S3GatewayKeyRenewalFailing
        expr: |
          sum by (namespace, job, backend) (rate(s3gateway_key_renewal_failures_total{job="s3-gateway"}[3m])) > 0
        for: 4m
        labels:
          severity: warning
        annotations:
          summary: "The temporary credentials for {{ $labels.backend }} cannot be renewed."
          description: The key_renewal_failed log lines give the cause, and the time that the key in use has left.

      - alert: S3GatewayKeyExpiring
        expr: |
          s3gateway_key_expiry_timestamp_seconds{job="s3-gateway"} - time() < 300
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has no temporary credentials for {{ $labels.backend }} that last another 5 minutes."
          description: Without one, every request to that backend gets 503. See the key_renewal_failed log lines.

      - alert: S3GatewayCertificateExpiring
        expr: |
          s3gateway_certificate_expiry_timestamp_seconds{job="s3-gateway"} - time() < 14 * 86400
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The certificate of {{ $labels.instance }} has less than 14 days left."
          description: Replace the files under tls. No restart is needed.

      - alert: S3GatewaySettingsStale
        expr: |
          s3gateway_settings_stale{job="s3-gateway"} > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} could not reload its settings, and still uses the old ones."
          description: A restart would fail. Mend what the reload_failed log line names, and send SIGHUP again.

      - alert: S3GatewayLogLinesLost
        expr: |
          increase(s3gateway_log_lines_lost_total{job="s3-gateway"}[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has dropped log lines."
          description: Requests are still served. The log's disk is full, or whatever reads standard error has stalled or gone.
