// Package admin serves the admin port: probes, figures, purging and diagnosis.
package admin

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"runtime/debug"
	"strings"
	"time"

	"github.com/rs/zerolog"
	"github.com/valyala/fasthttp"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/proxy"
)

const (
	maxBody        = 1 << 20
	maxHead        = 64 << 10
	maxConnections = 1024
)

// Server is a running admin port.
type Server struct {
	cfg      *config.Config
	proxy    *proxy.Proxy
	log      zerolog.Logger
	routes   map[string]route
	http     *fasthttp.Server
	listener net.Listener
}

// Serve serves the admin port on listener, in the background, until Shutdown.
func Serve(listener net.Listener, cfg *config.Config, p *proxy.Proxy, log zerolog.Logger) *Server {
	if certificates := cfg.AdminCertificates; certificates != nil {
		listener = tls.NewListener(listener, &tls.Config{GetCertificate: certificates.Choose, MinVersion: tls.VersionTLS12})
	}
	s := &Server{cfg: cfg, proxy: p, log: log, listener: listener}
	s.routes = s.newRoutes()
	s.http = &fasthttp.Server{
		Handler:      s.serve,
		ErrorHandler: unreadable,
		Logger:       debugLogger{log},

		Concurrency:        maxConnections,
		ReadBufferSize:     maxHead,
		MaxRequestBodySize: maxBody,
		ReadTimeout:        cfg.HeaderTimeout.Duration,
		WriteTimeout:       cfg.ClientTimeout.Duration,
		IdleTimeout:        cfg.IdleTimeout.Duration,

		ReduceMemoryUsage:            true,
		NoDefaultServerHeader:        true,
		DisablePreParseMultipartForm: true,
		SecureErrorLogMessage:        true,
		CloseOnShutdown:              true,
	}
	go s.http.Serve(listener) //nolint:errcheck // it ends only when the listener is closed
	return s
}

// Shutdown closes the port, and gives requests in flight a moment to finish.
func (s *Server) Shutdown() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = s.http.ShutdownWithContext(ctx)
	_ = s.listener.Close()
}

// problem is an error with the status that it is answered with.
type problem struct {
	status int
	cause  string
}

func (p problem) Error() string { return p.cause }

func (s *Server) serve(c *fasthttp.RequestCtx) {
	defer func() {
		if value := recover(); value != nil {
			s.log.Error().Interface("panic", value).Bytes("stack", debug.Stack()).Msg("an admin request panicked")
			writeError(c, problem{fasthttp.StatusInternalServerError, "internal error"})
		}
	}()
	c.Response.Header.Set("Cache-Control", "no-store")
	c.Response.Header.Set("X-Content-Type-Options", "nosniff")
	if err := s.dispatch(c); err != nil {
		writeError(c, err)
	}
}

func (s *Server) dispatch(c *fasthttp.RequestCtx) error {
	path, method := string(c.Path()), string(c.Method())
	r, found := s.routes[path]
	switch {
	case fromPlugin(c):
		r = route{method: method, serve: s.pluginPurge}
	case !found && strings.HasPrefix(path, pprofPath):
		r = route{method: method, serve: s.pprof}
	case !found:
		return problem{fasthttp.StatusNotFound, fmt.Sprintf("there is no route %.100q; try /stats, /purge, /explain or /entries", path)}
	}
	if !r.open {
		if err := s.authorise(c); err != nil {
			return err
		}
	}
	if method != r.method && (method != fasthttp.MethodHead || r.method != fasthttp.MethodGet) {
		allowed := r.method
		if allowed == fasthttp.MethodGet {
			allowed += ", " + fasthttp.MethodHead
		}
		c.Response.Header.Set("Allow", allowed)
		return problem{fasthttp.StatusMethodNotAllowed, fmt.Sprintf("%s takes %s, not %.20s", path, r.method, method)}
	}
	return r.serve(c)
}

func writeJSON[T any](c *fasthttp.RequestCtx, value T) error {
	c.SetContentType("application/json")
	encoder := json.NewEncoder(c)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}

// writeError answers 400 unless err is a problem with another status.
func writeError(c *fasthttp.RequestCtx, err error) {
	c.ResetBody()
	c.SetStatusCode(fasthttp.StatusBadRequest)
	if p, ok := errors.AsType[problem](err); ok {
		c.SetStatusCode(p.status)
	}
	_ = writeJSON(c, map[string]string{"error": err.Error()})
}

// unreadable answers what fasthttp could not read as a request.
func unreadable(c *fasthttp.RequestCtx, err error) {
	p := problem{fasthttp.StatusBadRequest, "malformed request"}
	netErr, isNet := errors.AsType[net.Error](err)
	switch _, overflow := errors.AsType[*fasthttp.ErrSmallBuffer](err); {
	case overflow:
		p = problem{fasthttp.StatusRequestHeaderFieldsTooLarge, fmt.Sprintf("the request's header is larger than %d KiB", maxHead>>10)}
	case errors.Is(err, fasthttp.ErrBodyTooLarge):
		p = problem{fasthttp.StatusRequestEntityTooLarge, fmt.Sprintf("the request's body is larger than %d MiB", maxBody>>20)}
	case isNet && netErr.Timeout():
		p = problem{fasthttp.StatusRequestTimeout, "the request did not arrive in time"}
	}
	writeError(c, p)
}

// debugLogger sends fasthttp's complaints about single connections to the debug log.
type debugLogger struct{ log zerolog.Logger }

func (d debugLogger) Printf(format string, args ...any) { d.log.Debug().Msgf(format, args...) }
