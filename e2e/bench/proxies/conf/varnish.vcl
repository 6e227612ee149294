vcl 4.1;

backend origin { .host = "{{.Origin}}"; }

# The built-in code would pass requests with cookies, which the others serve
# from the cache when the response is public.
sub vcl_recv { return (hash); }

# Hit-for-pass, unlike the built-in hit-for-miss, inserts no object per request.
sub vcl_backend_response {
    if (beresp.http.Cache-Control ~ "no-store") { return (pass(1h)); }
}
