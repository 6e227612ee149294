# Symfony, with framework.esi and framework.fragments turned on.
# The first of these rules that matches applies. Your own rules lie over it.
rules:
  # The output of AssetMapper, Encore and bundles is the same for every user.
  - name: assets
    match: {path: [/assets/*, /build/*, /bundles/*]}
    key: {ignore_cookies: "*"}

  # The signature of a fragment or a link covers its whole query, so nothing is dropped.
  - name: signed URLs
    match: {query: [_hash]}
    esi: true

  # A login may use any cookie, so all of them reach the application. A response is
  # private unless its controller makes it public, and then it serves every visitor.
  - name: pages
    esi: true
    key:
      drop_query: [
        $tracking]
