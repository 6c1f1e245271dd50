rules:
  - name: hello
    match: GET /hello
    key: ip
    limit: 5/minute
