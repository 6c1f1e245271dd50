# Every field of policy format 1. Later releases must read this file to the same meaning, so it
# is never edited. The other three sources of keys are tested by swapping them in for secret_env.
$schema: ./policy.schema.json
version: 1
namespace: shop
client_ip:
  header: forwarded
  trusted_proxies: [10.0.0.0/8, "2001:db8::/32"]
  hops: 2
  ipv4_prefix: 31
  ipv6_prefix: 64
identity:
  jwt:
    secret_env: JWT_SECRET
    issuer: https://auth.example.com
    audience: [shop, admin]
    leeway: 30s
  user: [uid, /account/id]
  tier: plan
  roles: /realm_access/roles
  client: azp
  org: tenant
default_tier: basic
bypass:
  roles: [staff]
  users: [root]
  clients: [cron]
  ips: [192.0.2.0/24, 198.51.100.7]
  internal_roles: [backfill]
response:
  body: problem
  headers: [ietf]
on_store_error: local
store_timeout: 100ms
rules:
  - name: login
    match: POST /login
    key: ip
    limit: 5/15m
    algorithm: sliding
    refund_on: [422, 5xx]
    reset_on: [2xx]
    ban: {after: 10, within: 1m, for: 1h}
    floor: true
    message:
      ja: "{retry_after}秒後にお試しください"
      en: Try again in {retry_after} seconds
    audit: {event: LOGIN_DENIED, wait: true}
    ipv4_prefix: 24
    ipv6_prefix: 48
    body: envelope
    on_store_error: deny
  - name: api
    match: ["/api/{*rest}", "GET *"]
    except: [GET /api/health]
    key: [org, client, user, route]
    on_missing: ip
    limit: 10/minute
    tiers:
      basic: [60/minute, 1k/day]
      premium:
        - {limit: 50/second, algorithm: token-bucket, burst: 100}
        - {limit: 1200/minute, algorithm: calendar}
        - {limit: 100000/month, algorithm: fixed}
      partner: unlimited
    cost: 2
    near_limit: 20%
    message: Your plan allows {limit}
    body: flat
    on_store_error: allow
  - name: trial
    match: "/to/{peer}"
    key: [actor, "param:peer", "pair:peer", "query:q", "header:x-api-key", "claim:team", "custom:region"]
    on_missing: skip
    tiers:
      basic: 0/minute
    shadow: true
    body: graphql
  - name: jobs
    key: global
    on_missing: deny
    limit: 1000/24h
    body: contract
