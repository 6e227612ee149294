# Next.js, as served by `next start`, with either router.
# The first of these rules that matches applies. Your own rules lie over it.
rules:
  # These have a hash in their names or a lifetime that the application chose.
  - name: build output and images
    match: {path: ["*/_next/static/*", "*/_next/image"]}
    # Next.js takes these fields for its own. In some versions a client that sends one
    # can skip middleware, or have a private response marked as cacheable.
    request_headers: &internal
      remove: [x-middleware-subrequest*, x-now-route-matches, x-matched-path, x-invoke-*]
    key: {ignore_cookies: "*"}

  # A prerendered page says that it may be shared even if middleware asks for a password.
  - name: HTTP authentication
    match: {headers: [Authorization]}
    request_headers: *internal
    bypass: true

  - name: API routes
    match: {path: /api/*}
    request_headers: *internal
    bypass: true

  # A server action is a POST to its page, and purges it, so its author sees the result.
  - name: pages
    request_headers: *internal
    # These turn draft mode on.
    bypass_cookies: [__prerender_bypass, __next_preview_data]
    # Next.js asks for up to a year, and tells no cache of a deploy or a revalidation.
    # The time that is cut off still covers an outage.
    max_ttl: 5s
    key:
      # A login may use any cookie, and middleware may guard a prerendered page by it.
      # Each set of cookies therefore has its own copy. The other fields change the
      # form of a response, and Vary does not always say so.
      headers: [Cookie, Rsc, X-Nextjs-Data, X-Middleware-Prefetch]
      # Cookies of analytics and of consent banners do not count. Add any other that
      # only the browser reads, and remove any that your server reads.
      ignore_cookies: [
        $analytics,
        "*consent*", "*Consent*", OptanonAlertBoxClosed, cookie_notice_*, cookielawinfo-*, cmplz_*, cc_cookie,
        didomi_token, usprivacy, _iub_cs-*, axeptio_*, klaro]
      # The router's own parameter, _rsc, must stay in the key.
      drop_query: [
        $tracking]
