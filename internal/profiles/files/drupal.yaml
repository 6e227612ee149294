# Drupal 8 and later, which needs a page cache maximum age before it lets pages be shared.
# The first of these rules that matches applies. Your own rules lie over it.
rules:
  # Drupal cannot know of a password that the web server asks for.
  - name: HTTP authentication
    match: {headers: [Authorization]}
    bypass: true
    invalidate: false

  # These act, work only once, or check who is asking.
  - name: accounts, scripts and private files
    match:
      path: [
        "*/user", "*/user/*", "*/admin", "*/admin/*", "*/system/files/*", "*/system/temporary",
        "*/batch", "*/cron/*", "*/session/token", "*/oauth/*", "*/update.php*", "*/core/*.php"]
    bypass: true
    invalidate: false

  # Public files are fetched without cookies, so signed-in users can share them.
  - name: files
    match:
      path: [
        "*/sites/*/files/*", "*/core/misc/*", "*/core/assets/*", "*/core/themes/*",
        "*/modules/*.css", "*/modules/*.js", "*/themes/*.css", "*/themes/*.js", "*/themes/*.svg", "*/themes/*.woff2"]
    invalidate: false
    key: {ignore_cookies: "*"}

  # BigPipe streams these pages. A saved form redirects to its page, which is thereby purged.
  - name: sessions
    match: {cookies: [SESS*, SSESS*]}
    bypass: true

  - name: pages
    bypass_cookies: [NO_CACHE]
    # A page answers any stranger's POST with 200.
    invalidate: false
    key:
      # A page is fetched without cookies, so it cannot hold a user's data, and
      # Drupal's Vary: Cookie does not split it.
      ignore_cookies: "*"
      drop_query: [
        $tracking]
