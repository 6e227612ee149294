package demo

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"time"
)

// browse sends a few requests a second, so that the dashboard has something to show.
func browse(ctx context.Context, site net.Addr) {
	transport := &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, site.Network(), reachable(site))
	}}
	defer transport.CloseIdleConnections()
	shop := sitePort(site).url + "/shop/"
	random := rand.New(rand.NewPCG(1, 2)) //nolint:gosec // the numbers protect nothing
	products := rand.NewZipf(random, 1.3, 2, 300)
	others := []string{"prices", "prices", "cart", "search", "reviews"}
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(time.Duration(20+random.IntN(120)) * time.Millisecond):
		}
		page := fmt.Sprint("products/", products.Uint64()+1)
		if i := random.IntN(4 * len(others)); i < len(others) {
			page = others[i]
		} else if random.IntN(8) == 0 {
			page += fmt.Sprint("?fbclid=", random.Uint32())
		}
		req, err := http.NewRequestWithContext(ctx, http.MethodGet, shop+page, nil)
		if err != nil {
			return
		}
		if res, err := transport.RoundTrip(req); err == nil {
			_, _ = io.Copy(io.Discard, res.Body)
			_ = res.Body.Close()
		}
	}
}
