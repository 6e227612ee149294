// Package demo is the application, the tour and the light traffic of larder demo.
package demo

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/larder-cache/larder/config"
)

// Demo is a running built-in application.
type Demo struct {
	server   *http.Server
	listener net.Listener
	stop     context.CancelFunc
}

// Start serves the application on a free loopback port.
func Start() (*Demo, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0") //nolint:noctx // start-up
	if err != nil {
		return nil, fmt.Errorf("cannot start the demo's application: %w", err)
	}
	d := &Demo{server: &http.Server{Handler: origin(), ReadHeaderTimeout: time.Minute}, listener: listener, stop: func() {}}
	go d.server.Serve(listener) //nolint:errcheck // it ends with Close
	return d, nil
}

// Close stops the application and the traffic.
func (d *Demo) Close() {
	d.stop()
	_ = d.server.Close()
}

// Environ returns the environment that puts Larder in front of the
// application: on loopback, and on the usual ports if they are free.
func (d *Demo) Environ(environ []string) []string {
	defaults := []string{"LARDER_LISTEN=" + freeOrAny("8080"), "LARDER_ADMIN_LISTEN=" + freeOrAny("9090")}
	return append(append(defaults, environ...), "LARDER_UPSTREAM="+d.listener.Addr().String())
}

func freeOrAny(port string) string {
	l, err := net.Listen("tcp", "127.0.0.1:"+port) //nolint:noctx // start-up
	if err != nil {
		return "127.0.0.1:0"
	}
	_ = l.Close()
	return l.Addr().String()
}

const tour = `
Larder is caching a built-in application. Try these in another terminal:

  # A miss, which takes a second, and then a hit. Look at X-Cache and Cache-Status.
  curl -i SITE/slow
  curl -i SITE/slow

  # Collapsing: ten requests at once all get the same answer, from one fetch.
  curl -s --parallel --parallel-immediate 'SITE/slow?crowd#[1-10]'

  # A failing page reaches the application once; the second 503 is a negative hit.
  curl -i SITE/failing
  curl -i SITE/failing

  # A private page is never stored, and Larder says why.
  curl -i SITE/private
  curl AUTH'ADMIN/explain?url=/private'

  # Store a tagged page, and purge it by its tag.
  curl -i SITE/tagged
  curl AUTH-X POST 'ADMIN/purge?tag=news'

  # The figures, which include a little background traffic, and what would gain hits.
  curl AUTHADMIN/stats
  curl AUTHADMIN/advice

The dashboard is at ADMIN/ and Ctrl-C stops the demo.

`

// Run prints the tour and starts the background traffic.
func (d *Demo) Run(out io.Writer, site, admin net.Addr, cfg *config.Config) {
	auth := ""
	if cfg.Admin.Token != "" {
		auth = `-H "Authorization: Bearer $LARDER_ADMIN_TOKEN" `
	}
	_, _ = strings.NewReplacer("SITE", baseURL(site), "ADMIN", baseURL(admin), "AUTH", auth).WriteString(out, tour)
	ctx, stop := context.WithCancel(context.Background())
	d.stop = stop
	go browse(ctx, baseURL(site))
}

func baseURL(addr net.Addr) string {
	if tcp, ok := addr.(*net.TCPAddr); ok && tcp.IP.IsUnspecified() {
		return fmt.Sprintf("http://127.0.0.1:%d", tcp.Port)
	}
	return "http://" + addr.String()
}

// browse sends a few requests a second, so that the dashboard has something to show.
func browse(ctx context.Context, site string) {
	random := rand.New(rand.NewPCG(1, 2)) //nolint:gosec // no secret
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
		req, err := http.NewRequestWithContext(ctx, http.MethodGet, site+"/shop/"+page, nil)
		if err != nil {
			return
		}
		if res, err := http.DefaultClient.Do(req); err == nil {
			_, _ = io.Copy(io.Discard, res.Body)
			_ = res.Body.Close()
		}
	}
}
