// Command library is a reverse proxy made of net/http and package httpcache with its default
// options, so that http-cache-tests can score the library. It prints the address that it listens on.
//
// Usage: library handler|transport UPSTREAM_URL
package main

import (
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"time"

	"github.com/larder-cache/larder/proxy/httpcache"
)

var errUsage = errors.New("usage: library handler|transport UPSTREAM_URL")

func main() { log.Fatal(serve(os.Args[1:])) }

func serve(args []string) error {
	if len(args) != 2 {
		return errUsage
	}
	upstream, err := url.Parse(args[1])
	if err != nil {
		return err
	}
	c, err := httpcache.New(httpcache.Options{})
	if err != nil {
		return err
	}
	defer func() { _ = c.Close() }()

	proxy := httputil.NewSingleHostReverseProxy(upstream) //nolint:gosec // the upstream is the suite's own origin, from the command line
	proxy.ErrorLog = log.New(io.Discard, "", 0)           // Some tests hang up on purpose.
	server := &http.Server{Handler: proxy, ReadHeaderTimeout: time.Minute}
	switch args[0] {
	case "handler":
		server.Handler = c.Handler(proxy)
	case "transport":
		proxy.Transport = c.Transport(nil)
	default:
		return errUsage
	}
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return err
	}
	fmt.Println(listener.Addr())
	return server.Serve(listener)
}
