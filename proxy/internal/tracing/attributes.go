package tracing

import (
	"cmp"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	semconv "go.opentelemetry.io/otel/semconv/v1.45.0"
	"go.opentelemetry.io/otel/trace"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// This file describes requests by OpenTelemetry's semantic conventions for HTTP. No
// attribute has the query, which may hold credentials under any name.

// standardMethods are those that the conventions know by default.
var standardMethods = []string{"CONNECT", "DELETE", "GET", "HEAD", "OPTIONS", "PATCH", "POST", "PUT", "QUERY", "TRACE"}

// text copies a request's text, as a span outlives the request, and makes it valid,
// or the collector would refuse the whole batch.
func text(s string) string { return strings.Clone(strings.ToValidUTF8(s, "\uFFFD")) }

// describeMethod returns a span's name and first attributes. An unknown method must
// not make a new name.
func describeMethod(method string, known []string) (name string, attributes []attribute.KeyValue) {
	if i := slices.Index(known, method); i >= 0 {
		return known[i], []attribute.KeyValue{semconv.HTTPRequestMethodKey.String(known[i])}
	}
	return "HTTP", []attribute.KeyValue{semconv.HTTPRequestMethodOther, semconv.HTTPRequestMethodOriginal(text(method))}
}

// describeRequest is for the server span of a request that has been routed.
func describeRequest(span trace.Span, req *message.Request) {
	scheme := text(req.OriginalScheme())
	span.SetAttributes(semconv.URLScheme(scheme), semconv.URLPath(text(message.PathOf(req.Target))))
	describeServer(span, scheme, text(req.OriginalHost()))
	span.SetAttributes(
		semconv.ClientAddress(text(req.OriginalClient())),
		semconv.NetworkPeerAddress(req.Peer.String()),
		semconv.NetworkProtocolVersion(text(req.Version)),
	)
	if agent := req.Header.Get("User-Agent"); agent != "" {
		span.SetAttributes(semconv.UserAgentOriginal(text(agent)))
	}
}

// describeFetch is for the client span of a request that is sent to an address.
func describeFetch(span trace.Span, address *url.URL, target string) {
	scheme := strings.Replace(address.Scheme, "h2c", "http", 1)
	origin := scheme + "://" + address.Host
	if address.Scheme == "unix" {
		origin = "http://localhost"
		span.SetAttributes(semconv.ServerAddress(address.Path))
	} else {
		describeServer(span, scheme, address.Host)
	}
	if target == "*" { // The URL of OPTIONS * has no path (RFC 9112 section 3.3).
		target = ""
	}
	span.SetAttributes(semconv.URLFull(origin + text(message.PathOf(target))))
}

func describeServer(span trace.Span, scheme, host string) {
	name, port := message.SplitHost(host)
	if name == "" {
		return
	}
	span.SetAttributes(semconv.ServerAddress(strings.Trim(name, "[]")))
	defaultPort := "80"
	if scheme == "https" || scheme == "wss" {
		defaultPort = "443"
	}
	if n, err := strconv.ParseUint(cmp.Or(port, defaultPort), 10, 16); err == nil {
		span.SetAttributes(semconv.ServerPort(int(n)))
	}
}

// describeStatus records a response's status, which from firstError on is an error.
func describeStatus(span trace.Span, status, firstError int) {
	span.SetAttributes(semconv.HTTPResponseStatusCode(status))
	if status >= firstError {
		describeError(span, strconv.Itoa(status))
	}
}

func describeError(span trace.Span, kind string) {
	span.SetAttributes(semconv.ErrorTypeKey.String(kind))
	span.SetStatus(codes.Error, "")
}
