# Each alert, firing and not. Series have a sample a minute.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: 3% over two instances fires after five minutes; 1%, a burst, a shadow and no traffic do not
    interval: 1m
    input_series:
      - series: 'rate_guard_throttled{job="api", op="search", instance="a"}'
        values: 0+30x20
      - series: 'rate_guard_allowed{job="api", op="search", instance="a"}'
        values: 0+470x20
      - series: 'rate_guard_throttled{job="api", op="search", instance="b"}'
        values: 0+0x20
      - series: 'rate_guard_allowed{job="api", op="search", instance="b"}'
        values: 0+500x20
      - series: 'rate_guard_throttled{job="api", op="calm"}'
        values: 0+10x20
      - series: 'rate_guard_allowed{job="api", op="calm"}'
        values: 0+990x20
      - series: 'rate_guard_throttled{job="api", op="burst"}'
        values: 0 5000+0x19
      - series: 'rate_guard_allowed{job="api", op="burst"}'
        values: 0+100x20
      - series: 'rate_guard_shadow_throttled{job="api", op="trial"}'
        values: 0+500x20
      - series: 'rate_guard_allowed{job="api", op="trial"}'
        values: 0+500x20
      - series: 'rate_guard_throttled{job="api", op="idle"}'
        values: 7+0x20
      - series: 'rate_guard_allowed{job="api", op="idle"}'
        values: 7+0x20
    alert_rule_test:
      - {alertname: WeirRuleThrottling, eval_time: 5m, exp_alerts: []}
      - alertname: WeirRuleThrottling
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: api, op: search}
            exp_annotations:
              summary: Rule search denies 3% of its requests
              description: Run `weir top --rule search` to see whether it is one caller or many.

  - name: a caller near a quota fires for a while; one near a short limit does not
    interval: 1m
    input_series:
      - series: 'rate_guard_near_quota{job="api", op="search"}'
        values: 0+0x4 1+0x30
      - series: 'rate_guard_near_quota{job="api", op="login"}'
        values: 0+0x35
      - series: 'rate_guard_near_limit{job="api", op="login"}'
        values: 0+9x35
    alert_rule_test:
      - {alertname: WeirCallersNearQuota, eval_time: 4m, exp_alerts: []}
      - alertname: WeirCallersNearQuota
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: info, job: api, op: search}
            exp_annotations:
              summary: Callers are running out of their quota under rule search
              description: They have under 10% (the rule's `near_limit`) of a daily or longer limit left.
      - {alertname: WeirCallersNearQuota, eval_time: 25m, exp_alerts: []}

  - name: a surge at a floor fires; steady noise and a trickle do not
    interval: 1m
    input_series:
      - series: 'rate_guard_floor_blocked{job="api", op="edge"}'
        values: 0+60x90 6600+1200x10
      - series: 'rate_guard_floor_blocked{job="api", op="noisy"}'
        values: 0+600x101
      - series: 'rate_guard_floor_blocked{job="api", op="quiet"}'
        values: 0+0x90 30+30x10
    alert_rule_test:
      - {alertname: WeirFloorSurge, eval_time: 90m, exp_alerts: []}
      - alertname: WeirFloorSurge
        eval_time: 96m
        exp_alerts:
          - exp_labels: {severity: warning, job: api, op: edge}
            exp_annotations:
              summary: Floor edge denies 20 requests a second
              description: A flood, or a client stuck in a loop. Run `weir top --rule edge`.

  - name: a surge at a floor with no history fires
    interval: 1m
    input_series:
      - series: 'rate_guard_floor_blocked{job="api", op="edge"}'
        values: 0+600x10
    alert_rule_test:
      - alertname: WeirFloorSurge
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: api, op: edge}
            exp_annotations:
              summary: Floor edge denies 10 requests a second
              description: A flood, or a client stuck in a loop. Run `weir top --rule edge`.

  - name: a store that keeps failing fires; one blip and failed lookups do not
    interval: 1m
    input_series:
      - series: 'rate_store_errors{job="api", kind="unavailable"}'
        values: 0+100x10 1000+0x10
      - series: 'rate_store_errors{job="api", kind="timeout"}'
        values: 0 40+0x20
      - series: 'rate_store_errors{job="api", kind="lookup"}'
        values: 0+100x21
    alert_rule_test:
      - {alertname: WeirStoreDown, eval_time: 4m, exp_alerts: []}
      - alertname: WeirStoreDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: api, kind: unavailable}
            exp_annotations:
              summary: The rate-limit store keeps failing (unavailable)
              description: Each rule's `on_store_error` decides, by default with 503. The app's log has the cause.
      - {alertname: WeirStoreDown, eval_time: 15m, exp_alerts: []}

  - name: lookups that keep failing fire; a failing store does not
    interval: 1m
    input_series:
      - series: 'rate_store_errors{job="api", kind="lookup"}'
        values: 0+0x10 50+50x10
      - series: 'rate_store_errors{job="api", kind="timeout"}'
        values: 0+100x21
    alert_rule_test:
      - {alertname: WeirLookupsFailing, eval_time: 10m, exp_alerts: []}
      - alertname: WeirLookupsFailing
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical, job: api}
            exp_annotations:
              summary: A resolver or the key server keeps failing
              description: Rules that need an identity treat this as a failed store. The app's log has the cause.

  - name: a new audit drop fires; old ones and a restart do not
    interval: 1m
    input_series:
      - series: 'rate_audit_dropped{job="api"}'
        values: 9+0x5 0+0x4 3+0x30
    alert_rule_test:
      - {alertname: WeirAuditDropping, eval_time: 10m, exp_alerts: []}
      - alertname: WeirAuditDropping
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, job: api}
            exp_annotations:
              summary: Denials are missing from the audit record
              description: The sink fails or cannot keep up. Limits are still enforced.
      - {alertname: WeirAuditDropping, eval_time: 30m, exp_alerts: []}

  - name: a failed reload fires until the file is mended
    interval: 1m
    input_series:
      - series: 'rate_policy_stale{job="api", instance="a"}'
        values: 0+0x2 1+0x60 0+0x5
      - series: 'rate_policy_stale{job="api", instance="b"}'
        values: 0+0x69
    alert_rule_test:
      - {alertname: WeirReloadFailed, eval_time: 3m, exp_alerts: []}
      - alertname: WeirReloadFailed
        eval_time: 60m
        exp_alerts:
          - exp_labels: {severity: warning, job: api, instance: a}
            exp_annotations:
              summary: The rate-limit policy on a was not reloaded
              description: The old policy is in force, and a restart may fail. Run `weir check` on the file.
      - {alertname: WeirReloadFailed, eval_time: 65m, exp_alerts: []}
