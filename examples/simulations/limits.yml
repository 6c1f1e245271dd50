namespace: simulations
client_ip:
  # Right only where nothing but the platform's proxy can reach the process.
  trusted_proxies: any
  hops: 1
response: {body: envelope}
rules:
  - name: posts
    match: "POST *"
    key: [ip, route]                # a budget for each route, those added later too
    limit: 30/minute

  - name: run
    match: POST /v1/simulations/run
    key: ip
    limit: 5/minute
