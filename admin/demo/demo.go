// Package demo is the application, the tour and the light traffic of larder demo.
package demo

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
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

// freeOrAny returns a loopback address with the port if that is free, and else with port 0.
func freeOrAny(port string) string {
	l, err := net.Listen("tcp", "127.0.0.1:"+port) //nolint:noctx // start-up
	if err != nil {
		return "127.0.0.1:0"
	}
	_ = l.Close()
	return l.Addr().String()
}

// Run prints the tour and starts the background traffic.
func (d *Demo) Run(out io.Writer, site, admin net.Addr, cfg *config.Config) {
	_, _ = io.WriteString(out, tour(sitePort(site), adminPort(admin, cfg)))
	ctx, stop := context.WithCancel(context.Background())
	d.stop = stop
	go browse(ctx, site)
}
