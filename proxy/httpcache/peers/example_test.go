package peers_test

import (
	"crypto/rand"
	"fmt"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/larder-cache/larder/proxy/httpcache"
	"github.com/larder-cache/larder/proxy/httpcache/peers"
)

// Two copies of a service render a page once between them. Here both run in one process, and the
// first does not list the second, whose port is not chosen yet. A real service gives every copy
// the same list.
func Example() {
	secret := rand.Text() + rand.Text()
	var addresses []string

	for _, name := range []string{"first", "second"} {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			log.Panic(err)
		}
		addresses = append(addresses, listener.Addr().String())
		c, err := httpcache.New(httpcache.Options{Fleet: peers.New(peers.Options{
			Namespace: "shop", Peers: addresses, Secret: secret, Listener: listener, Timeout: 5 * time.Second,
		})})
		if err != nil {
			log.Panic(err)
		}
		defer c.Close()

		handler := c.Handler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Cache-Control", "max-age=60")
			_, _ = fmt.Fprint(w, "rendered by the ", name)
		}))
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
		fmt.Printf("%s: %s, %s\n", name, w.Header().Get("X-Cache"), w.Body)
	}
	// Output:
	// first: MISS, rendered by the first
	// second: HIT, rendered by the first
}
