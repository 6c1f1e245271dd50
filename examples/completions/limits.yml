namespace: completions
identity:
  jwt: {secret_env: JWT_SECRET}
default_tier: free
rules:
  - name: requests
    match: POST /v1/completions
    key: user
    tiers:
      free: [2 in flight, 10/minute]
      pro: [20 in flight, 600/minute]
  - name: tokens                    # a rule of its own, since it counts in another unit
    match: POST /v1/completions
    key: user
    cost: {estimate: 500}
    refund_on: [4xx, 5xx]
    tiers:
      free: 2000/minute
      pro: 200k/minute
  - name: upstream                  # no `match`: the worker calls it
    key: global
    limit: {limit: 5/second, algorithm: token-bucket, burst: 1}
    max_wait: 30s
