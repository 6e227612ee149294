# Symfony, with framework.esi and framework.fragments turned on.
# The first rule that matches applies, and no other.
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
        utm_*, gclid, gclsrc, gbraid, wbraid, gad_source, gad_campaignid, dclid, srsltid, _ga, _gl,
        fbclid, igshid, msclkid, ttclid, twclid, li_fat_id, yclid, mc_cid, mc_eid, _hsenc, _hsmi]
