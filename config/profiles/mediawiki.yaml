rules:
  - name: pages
    key:
      drop_query: [utm_*, fbclid, gclid]
