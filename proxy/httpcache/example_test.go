package httpcache_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/larder-cache/larder/proxy/httpcache"
)

func ExampleCache_Handler() {
	c, err := httpcache.New(httpcache.Options{Size: 64 << 20})
	if err != nil {
		log.Panic(err)
	}
	defer c.Close()

	renders := 0
	app := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		renders++
		w.Header().Set("Cache-Control", "max-age=60")
		_, _ = fmt.Fprint(w, "render ", renders)
	})
	server := httptest.NewServer(c.Handler(app))
	defer server.Close()

	printResponse(http.Get(server.URL))
	printResponse(http.Get(server.URL))
	// Output:
	// MISS render 1
	// HIT render 1
}

func ExampleCache_Transport() {
	api := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=60")
		_, _ = fmt.Fprint(w, "the rates")
	}))
	defer api.Close()

	c, err := httpcache.New(httpcache.Options{})
	if err != nil {
		log.Panic(err)
	}
	defer c.Close()
	client := &http.Client{Transport: c.Transport(nil)}

	printResponse(client.Get(api.URL))
	printResponse(client.Get(api.URL))
	fmt.Println("requests to the API:", c.Stats().Fetches)
	// Output:
	// MISS the rates
	// HIT the rates
	// requests to the API: 1
}

// A private cache stores what is meant for one user. Another token does not get it.
func ExampleOptions_private() {
	api := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "private, max-age=60")
		_, _ = fmt.Fprint(w, "the inbox of ", r.Header.Get("Authorization"))
	}))
	defer api.Close()

	c, err := httpcache.New(httpcache.Options{Private: true})
	if err != nil {
		log.Panic(err)
	}
	defer c.Close()
	client := &http.Client{Transport: c.Transport(nil)}

	for _, token := range []string{"ann", "ann", "bob"} {
		r, _ := http.NewRequest(http.MethodGet, api.URL, nil)
		r.Header.Set("Authorization", "Bearer "+token)
		printResponse(client.Do(r))
	}
	// Output:
	// MISS the inbox of Bearer ann
	// HIT the inbox of Bearer ann
	// MISS the inbox of Bearer bob
}

// The tenant is only in the context, so the cache has to be told that the response depends on it.
func ExampleOptions_partition() {
	type tenantKey struct{}
	tenantOf := func(r *http.Request) string {
		tenant, _ := r.Context().Value(tenantKey{}).(string)
		return tenant
	}
	c, err := httpcache.New(httpcache.Options{Partition: tenantOf})
	if err != nil {
		log.Panic(err)
	}
	defer c.Close()

	handler := c.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=60")
		_, _ = fmt.Fprint(w, "the prices of ", tenantOf(r))
	}))

	for _, tenant := range []string{"north", "south", "north"} {
		ctx := context.WithValue(context.Background(), tenantKey{}, tenant)
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, httptest.NewRequestWithContext(ctx, http.MethodGet, "/prices", nil))
		fmt.Println(w.Header().Get("X-Cache"), w.Body)
	}
	// Output:
	// MISS the prices of north
	// MISS the prices of south
	// HIT the prices of north
}

func ExampleCache_Purge() {
	c, err := httpcache.New(httpcache.Options{})
	if err != nil {
		log.Panic(err)
	}
	defer c.Close()

	server := httptest.NewServer(c.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "s-maxage=86400")
		w.Header().Set("Surrogate-Key", "product-7")
		_, _ = fmt.Fprint(w, r.URL.Path)
	})))
	defer server.Close()
	printResponse(http.Get(server.URL + "/products/7"))
	printResponse(http.Get(server.URL + "/offers"))

	purged, err := c.Purge(context.Background(), httpcache.Purge{Tags: []string{"product-7"}})
	if err != nil {
		log.Panic(err)
	}
	fmt.Println("purged:", purged)
	printResponse(http.Get(server.URL + "/offers"))
	// Output:
	// MISS /products/7
	// MISS /offers
	// purged: 2
	// MISS /offers
}

func ExampleCache_Explain() {
	c, err := httpcache.New(httpcache.Options{})
	if err != nil {
		log.Panic(err)
	}
	defer c.Close()

	handler := c.Handler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=60")
		w.Header().Set("Set-Cookie", "visitor=1")
	}))
	handler.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/news", nil))

	why, err := c.Explain("/news")
	if err != nil {
		log.Panic(err)
	}
	fmt.Println(why.Cached, why.Reason)
	fmt.Println(why.Summary)
	// Output:
	// false set-cookie
	// Not stored (set-cookie). The response has Set-Cookie. Stop setting the cookie in this response, or set it outside the cache.
}

// printResponse prints how the cache has acted, and the body.
func printResponse(res *http.Response, err error) {
	if err != nil {
		log.Panic(err)
	}
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	if err != nil {
		log.Panic(err)
	}
	fmt.Println(res.Header.Get("X-Cache"), string(body))
}
