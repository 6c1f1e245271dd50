namespace: documents
rules:
  # No `match`: the code attaches this rule to its route.
  - name: disseminate
    key: user                       # the claim `sub`, else `id`; with neither, the request is refused
    limit: [60/minute, 1000/day]
    audit: {event: DOCUMENT_DISSEMINATION_DENIED, wait: true}
