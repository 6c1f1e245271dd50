rules:
  - name: login
    match: POST /login
    key: ip
    limit: 3/minute
    refund_on: [2xx]
  - name: api
    match: "*"
    limit: [10/minute, 1000/day]
