# WordPress, with or without WooCommerce, at the root or in a subdirectory.
# The first of these rules that matches applies. Your own rules lie over it.
rules:
  # A new comment redirects to its post, which is thereby purged.
  - name: comments
    match: {path: "*/wp-comments-post.php"}
    bypass: true

  # WordPress answers nearly any POST with 200, so no other POST may purge.
  - name: scripts and APIs
    match:
      path: ["*/wp-*.php", "*/wp-*.php/*", "*/xmlrpc.php", "*/wp-json", "*/wp-json/*", "*/wc-api/*", "*/wc-auth/*"]
    bypass: true
    invalidate: false

  # These links act, work only once, or show what is meant for their holder alone.
  - name: previews and actions
    match:
      query: [
        preview, preview_id, customize_*, wp_customize, unapproved, moderation-hash,
        "*nonce*", rest_route, doing_wp_cron, key, token,
        wc-ajax, wc-api, add-to-cart, remove_item, undo_item, remove_coupon, download_file, woo-share]
    bypass: true
    invalidate: false

  # Files are fetched without cookies, so signed-in users can share them.
  - name: files
    match:
      path: [
        "*/wp-includes/*", "*/wp-content/themes/*", "*/wp-content/plugins/*",
        "*/wp-admin/css/*", "*/wp-admin/js/*", "*/wp-admin/images/*",
        "*/wp-content/*.css", "*/wp-content/*.js", "*/wp-content/*.woff2", "*/wp-content/*.svg",
        "*/wp-content/*.jpg", "*/wp-content/*.jpeg", "*/wp-content/*.png", "*/wp-content/*.gif",
        "*/wp-content/*.webp", "*/wp-content/*.avif"]
    default_ttl: 5m
    invalidate: false
    key: {ignore_cookies: "*"}

  - name: administration
    match: {path: ["*/wp-admin", "*/wp-admin/*"]}
    bypass: true
    invalidate: false

  # The cart, the checkout and the account need no rule: WooCommerce forbids caching
  # them, whatever their paths are called.
  - name: pages
    # These mark a user, a commenter, an unlocked post or a shopper. Add the cookie of
    # any plugin that has a login of its own.
    bypass_cookies: [
      wordpress_logged_in_*, wordpress_rec_*, wp-postpass_*, wp-resetpass-*, comment_author_*, PHPSESSID,
      wp_woocommerce_session_*, woocommerce_cart_hash, woocommerce_items_in_cart, woocommerce_recently_viewed, woo-share]
    # WordPress states no lifetime and sends no purge, so an edit shows after at most
    # the sum of these two. Raise default_ttl if a plugin purges.
    default_ttl: 30s
    stale_while_revalidate: 30s
    invalidate: false
    key:
      # Each chosen language and currency has its own copy.
      cookies: [pll_language, wp-wpml_current_language, "*currency*"]
      # A page is fetched without any other cookie, so it cannot hold a user's data.
      ignore_cookies: "*"
      drop_query: [
        $tracking]
