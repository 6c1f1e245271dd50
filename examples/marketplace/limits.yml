namespace: marketplace
identity:
  jwt: {secret_env: JWT_SECRET}
bypass:
  roles: [staff]
  clients: [search-indexer]         # service accounts, by the `client_id` in their tokens
  internal_roles: [internal]        # lifts the floor too
rules:
  - name: search
    match: [GET /search, GET /suggest]
    key: actor
    ipv4_prefix: 24                 # anonymous callers share a bucket with their neighbours
    algorithm: token-bucket
    limit: 60/minute

  - name: sign-in
    match: POST /sign-in
    key: ip
    limit: 10/15m

  - name: floor
    match: [GET /search, GET /suggest, POST /sign-in]
    key: ip
    limit: 120/minute
    floor: true

  - name: messages
    match: POST /users/{to}/messages
    key: pair:to
    limit: 20/minute

  - name: checkout
    match: POST /checkout/{operation}
    key: [user, param:operation]
    limit: 10/minute

  # The resolver supplies client, organisation and tier. Gold brings its own numbers.
  - name: partner
    match: /partner/{*rest}
    key: client
    on_missing: ip
    limit: 30/minute                # unknown keys
    tiers: {bronze: 600/minute, silver: 1200/minute}

  - name: partner-quota
    match: /partner/{*rest}
    key: org
    on_missing: skip
    limit: 1000/day                 # an organisation with no plan
    tiers: {bronze: 50k/day, silver: 200k/day}

  - name: everything
    match: "*"
    except: ["/partner/{*rest}", "/webhooks/{*rest}"]
    key: actor
    limit: 300/minute
