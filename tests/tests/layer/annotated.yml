version: 1
namespace: shop                   # prefix of every Redis key; default "weir"
client_ip:
  header: x-forwarded-for         # or forwarded, or a one-value header such as cf-connecting-ip
  trusted_proxies: [10.0.0.0/8]   # or any, or none
  hops: 1                         # take the Nth entry from the right
  ipv4_prefix: 32
  ipv6_prefix: 56
identity:
  jwt:                            # leave out when the app's own auth layer supplies the claims
    secret_env: JWT_SECRET        # or public_key_file, jwks_file, jwks_url
    issuer: https://auth.example.com
    audience: shop
  user: [sub, id]                 # claim names or JSON pointers; the first one present wins
  tier: tier                      # these five are the defaults
  roles: roles
  client: client_id
  org: org_id
default_tier: basic
bypass:
  roles: [staff]                  # also users, clients, ips: lifts every rule but the floors
  internal_roles: [backfill]      # lifts the floors too
response:
  body: contract
  headers: [ietf, legacy]         # the default; [] leaves only Retry-After
on_store_error: deny              # or allow, or local
store_timeout: 250ms
rules:
  - name: login
    match: POST /api/auth/login
    key: ip
    limit: 5/15m
    reset_on: [2xx]
  - name: classify
    match: [POST /v1/classify, "POST /v1/classify/{model}"]
    key: user
    tiers:
      basic: [60/minute, 1000/day]
      premium: [1200/minute, {limit: 50/second, algorithm: token-bucket, burst: 100}]
      partner: unlimited
