# Magento 2, with Varnish chosen as its caching application.
# The first of these rules that matches applies. Your own rules lie over it.
rules:
  # The answers depend on tokens and on fields such as Store and Content-Currency.
  - name: APIs
    match: {path: ["*/graphql", "*/graphql/*", /rest/*, /soap, /soap/*, "*/health_check.php"]}
    bypass: true
    invalidate: false

  # Uploads are among these, so they are not read for ESI.
  - name: files
    match: {path: [/static/*, /media/*, /pub/static/*, /pub/media/*]}
    esi: false
    invalidate: false
    key: {ignore_cookies: "*"}

  - &uncached
    name: customers and checkout
    match: {path: ["*/customer", "*/customer/*", "*/checkout", "*/checkout/*"]}
    bypass: true
    invalidate: false
    # Magento writes ESI tags without asking whether they are understood.
    esi: force
    # Its lifetimes are for a cache that it can purge. A browser would keep showing
    # a guest's page after a login.
    response_headers: &not-in-browsers
      set: {Cache-Control: "no-store, no-cache, must-revalidate, max-age=0", Pragma: no-cache, Expires: "-1"}

  # Magento cannot know of a password that the web server asks for.
  - <<: *uncached
    name: HTTP authentication
    match: {headers: [Authorization]}

  # Magento takes what is personal out of a public page, and names the customer's group
  # and currency in the cookie X-Magento-Vary, which is always part of the key. It needs
  # the session to work that out, so no cookie is ignored.
  - name: pages
    esi: force
    response_headers: *not-in-browsers
    # A public page may start a session, which only the visitor who fetched it gets.
    set_cookie: strip
    # Magento purges by tags, so a POST need not.
    invalidate: false
    key:
      # Each chosen store view has its own copy.
      cookies: [store]
      drop_query: [
        $tracking]
