# Prometheus alerts for tower-weir. Test them with `promtool test rules alerts.test.yml`.
# The 3m windows need a scrape at least once a minute.
groups:
  - name: tower-weir
    rules:
      - alert: WeirRuleThrottling
        expr: |
          sum by (job, op) (rate(rate_guard_throttled[3m]))
            / (sum by (job, op) (rate(rate_guard_throttled[3m]))
              + sum by (job, op) (rate(rate_guard_allowed[3m])))
            > 0.02
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Rule {{ $labels.op }} denies {{ $value | humanizePercentage }} of its requests
          description: Run `weir top --rule {{ $labels.op }}` to see whether it is one caller or many.

      - alert: WeirCallersNearQuota
        expr: sum by (job, op) (increase(rate_guard_near_quota[15m])) > 0
        labels:
          severity: info
        annotations:
          summary: Callers are running out of their quota under rule {{ $labels.op }}
          description: They have under 10% (the rule's `near_limit`) of a daily or longer limit left.

      - alert: WeirFloorSurge
        # Scanners keep a floor busy all day, so it takes five times the usual rate.
        # A rule with no history has a usual rate of 0.
        expr: |
          sum by (job, op) (rate(rate_guard_floor_blocked[3m])) > 1
            unless
          sum by (job, op) (rate(rate_guard_floor_blocked[3m]))
            < 5 * sum by (job, op) (rate(rate_guard_floor_blocked[1h] offset 15m))
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: Floor {{ $labels.op }} denies {{ $value | humanize }} requests a second
          description: A flood, or a client stuck in a loop. Run `weir top --rule {{ $labels.op }}`.

      - alert: WeirStoreDown
        expr: sum by (job, kind) (rate(rate_store_errors{kind!="lookup"}[3m])) > 0
        for: 4m
        labels:
          severity: critical
        annotations:
          summary: The rate-limit store keeps failing ({{ $labels.kind }})
          description: Each rule's `on_store_error` decides, by default with 503. The app's log has the cause.

      - alert: WeirLookupsFailing
        expr: sum by (job) (rate(rate_store_errors{kind="lookup"}[3m])) > 0
        for: 4m
        labels:
          severity: critical
        annotations:
          summary: A resolver or the key server keeps failing
          description: Rules that need an identity treat this as a failed store. The app's log has the cause.

      - alert: WeirAuditDropping
        expr: sum by (job) (increase(rate_audit_dropped[15m])) > 0
        labels:
          severity: warning
        annotations:
          summary: Denials are missing from the audit record
          description: The sink fails or cannot keep up. Limits are still enforced.

      - alert: WeirReloadFailed
        expr: max by (job, instance) (rate_policy_stale) == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: The rate-limit policy on {{ $labels.instance }} was not reloaded
          description: The old policy is in force, and a restart may fail. Run `weir check` on the file.
