namespace: spam-check
identity:
  jwt: {secret_env: JWT_SECRET}
default_tier: basic
response: {body: flat}
on_store_error: local               # while Redis is down, each process counts for itself
rules:
  - name: classify
    match: POST /classify
    key: user
    algorithm: calendar             # minutes start on the clock
    tiers:
      basic: [10/minute, 100/day]
      plus: [30/minute, 1000/day]
      premium: [100/minute, 10000/day]
