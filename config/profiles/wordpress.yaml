# WordPress, with WooCommerce.
rules:
  - name: comments
    match: {path: "*/wp-comments-post.php"}
    bypass: true

  - name: administration
    match:
      path: ["*/wp-admin", "*/wp-admin/*", "*/wp-login.php", "*/wp-cron.php", "*/xmlrpc.php", "*/wp-json", "*/wp-json/*"]
    bypass: true
    invalidate: false

  - name: previews and actions
    match: {query: [preview, preview_id, rest_route, wc-ajax, add-to-cart]}
    bypass: true
    invalidate: false

  - name: pages
    bypass_cookies: [wordpress_logged_in_*, wp-postpass_*, comment_author_*, wp_woocommerce_session_*, woocommerce_cart_hash, woocommerce_items_in_cart]
    default_ttl: 30s
    stale_while_revalidate: 30s
    invalidate: false
    key:
      drop_query: [utm_*, fbclid, gclid]
      ignore_cookies: "*"
