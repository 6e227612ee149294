# MediaWiki, which needs $wgUseCdn = true before it lets pages be shared.
# The first of these rules that matches applies. Your own rules lie over it.
rules:
  # MediaWiki cannot know of a password that the web server asks for.
  - name: HTTP authentication
    match: {headers: [Authorization]}
    bypass: true
    invalidate: false

  # A saved edit redirects to its page, which is thereby purged.
  - name: editing
    match: {query: [action=edit, action=submit, veaction]}
    bypass: true

  # Links in mail, which work only once, say "Special:" in every language.
  - name: special pages and APIs
    match: {path: ["*/Special:*", "*/Special%3A*", "*/Special%3a*", "*/api.php", "*/rest.php/*", "*/img_auth.php*"]}
    bypass: true
    invalidate: false

  - name: special pages without short URLs
    match: {query: ["title=Special:*"]}
    bypass: true
    invalidate: false

  # Scripts, styles and files do not depend on the session, so users share them too.
  - name: files
    match:
      path: ["*/load.php", /resources/*, /skins/*, /images/*, /w/resources/*, /w/skins/*, /w/images/*]
    invalidate: false
    key:
      cookies: [resourceLoaderDebug]
      ignore_cookies: "*"

  - name: pages
    # The first line marks a session, and the second a visitor who has just saved.
    bypass_cookies: [
      "*_session", "*_Session", "*Token", "*LoggedOut", forceHTTPS,
      UseCDNCache, UseDC, cpPosIndex, "*PostEditRevision*"]
    # This bounds the age of a page that no purge reaches. Raise it once
    # $wgCdnServers names the admin port.
    max_ttl: 5m
    # A page answers any stranger's POST with 200.
    invalidate: false
    key:
      # Each choice of mobile view and language has its own copy.
      cookies: [mf_useformat, stopMobileRedirect, "*language", resourceLoaderDebug]
      # A page is fetched without any other cookie, so it cannot hold a user's data.
      ignore_cookies: "*"
      drop_query: [
        $tracking]
