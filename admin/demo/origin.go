package demo

import (
	"fmt"
	"net/http"
	"sync/atomic"
	"time"
)

// origin is the application behind the demo. Each page says how often it has
// been rendered, which shows what the cache spared it.
func origin() http.Handler {
	mux := http.NewServeMux()
	page := func(pattern, cacheControl string, status int, takes time.Duration, tags func(*http.Request) string) {
		var renders atomic.Int64
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			n := renders.Add(1)
			time.Sleep(takes)
			w.Header().Set("Content-Type", "text/plain; charset=utf-8")
			if cacheControl != "" {
				w.Header().Set("Cache-Control", cacheControl)
			}
			if tags != nil {
				w.Header().Set("Surrogate-Key", tags(r))
			}
			w.WriteHeader(status)
			_, _ = fmt.Fprintf(w, "%s: the application's answer number %d\n", r.URL.EscapedPath(), n) //nolint:gosec // plain text
		})
	}
	page("/{$}", "max-age=60", http.StatusOK, 0, nil)
	page("/slow", "max-age=60", http.StatusOK, time.Second, nil)
	page("/failing", "", http.StatusServiceUnavailable, 0, nil)
	page("/private", "private", http.StatusOK, 0, nil)
	page("/tagged", "max-age=3600", http.StatusOK, 0, func(*http.Request) string { return "news" })

	// The background traffic keeps to pages of its own.
	page("/shop/products/{id}", "max-age=45", http.StatusOK, 20*time.Millisecond,
		func(r *http.Request) string { return "products product-" + r.PathValue("id") })
	page("/shop/prices", "max-age=2, stale-while-revalidate=30", http.StatusOK, 50*time.Millisecond, nil)
	page("/shop/cart", "private", http.StatusOK, 5*time.Millisecond, nil)
	page("/shop/search", "", http.StatusOK, 30*time.Millisecond, nil)
	page("/shop/reviews", "", http.StatusInternalServerError, 0, nil)
	return mux
}
