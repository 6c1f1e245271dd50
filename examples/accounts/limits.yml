namespace: accounts
identity:
  jwt: {secret_env: JWT_SECRET}
response: {body: envelope}          # a code and the message, with no figures for people to puzzle over
rules:
  - name: login
    match: POST /api/auth/login
    key: ip
    limit: 5/15m
    # Only failures count. With `reset_on`, a guesser's sign-in to their own account would clear them.
    refund_on: 2xx
    message: &too-many-attempts
      ja: ログインの試行回数が上限に達しました。{retry_after}秒後にもう一度お試しください。
      en: Too many sign-in attempts. Please try again in {retry_after} seconds.

  - name: account                   # for a guesser with many addresses
    match: POST /api/auth/login
    key: "body:email"
    limit: 10/hour
    refund_on: 2xx
    message: *too-many-attempts

  - name: signup
    match: POST /api/auth/signup
    key: ip
    limit: 3/hour
    message: &too-many
      ja: リクエストが多すぎます。{retry_after}秒後にもう一度お試しください。
      en: Too many requests. Please try again in {retry_after} seconds.

  - name: upload
    match: POST /api/transactions
    key: user
    on_missing: ip                  # the default would refuse in English, with a technical reason
    limit: 10/minute
    message: *too-many

  - name: read
    match: GET /api/{*rest}
    key: actor
    limit: 100/minute
    message: *too-many
