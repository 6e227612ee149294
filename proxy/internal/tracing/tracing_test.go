package tracing

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"strings"
	"testing"

	"github.com/rs/zerolog"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// origin is an engine.Origin that tries its addresses, and notes its request's fields.
type origin struct {
	addresses string
	res       *message.Response
	err       error
	header    message.Header
}

func (o *origin) Do(_ context.Context, req *message.Request, _ message.Inform) (*message.Response, error) {
	o.header = req.Header
	for address := range strings.FieldsSeq(o.addresses) {
		parsed, _ := url.Parse(address)
		req.OnAttempt(parsed)
	}
	return o.res, o.err
}

func get(target string) *message.Request {
	return &message.Request{Method: "GET", Scheme: "http", Host: "a.test", Target: target, Peer: netip.MustParseAddr("192.0.2.7")}
}

func answering(status int) *origin {
	return &origin{addresses: "http://app:3000", res: &message.Response{Status: status}}
}

// spansOf follows a request that goes to the application. With status 499 its client leaves.
func spansOf(t *testing.T, req *message.Request, application *origin, status int) tracetest.SpanStubs {
	t.Helper()
	exporter := tracetest.NewInMemoryExporter()
	tracer := newTracer(sdktrace.NewTracerProvider(sdktrace.WithSyncer(exporter), sdktrace.WithSampler(sdktrace.AlwaysSample())), zerolog.Nop())
	defer tracer.Close()

	ctx, leave := context.WithCancel(t.Context())
	defer leave()
	result := engine.Result{Outcome: vocab.Miss, Response: &message.Response{Status: status}}
	if status == 499 {
		leave()
		result.Response = nil
	}
	req.Version = "1.1"
	span := tracer.Start(req)
	if res, err := span.Trace(application).Do(ctx, req, nil); res != application.res || !errors.Is(err, application.err) {
		t.Errorf("Do = %v, %v; want what the application returned", res, err)
	}
	span.Finish(&result, status)
	return exporter.GetSpans()
}

// traceFetch is spansOf for a request that has both spans.
func traceFetch(t *testing.T, req *message.Request, application *origin, status int) (fetch, request tracetest.SpanStub) {
	t.Helper()
	spans := spansOf(t, req, application, status)
	if len(spans) != 2 {
		t.Fatalf("%d spans; want 2", len(spans))
	}
	return spans[0], spans[1]
}

func withFields(req *message.Request, fields ...string) *message.Request {
	for _, field := range fields {
		name, value, _ := strings.Cut(field, ": ")
		req.Header = append(req.Header, message.Field{Name: name, Value: value})
	}
	return req
}

const (
	site   = " server.address=a.test server.port=80"
	direct = " client.address=192.0.2.7 network.peer.address=192.0.2.7 network.protocol.version=1.1"
	app    = " server.address=app server.port=3000 url.full=http://app:3000"
)

func expectSpan(t *testing.T, span tracetest.SpanStub, want string) {
	t.Helper()
	got := fmt.Sprint(span.SpanKind, " ", span.Name, " ", span.Status.Code)
	for _, a := range span.Attributes {
		got += fmt.Sprintf(" %s=%v", a.Key, a.Value.AsInterface())
	}
	if got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestAFetchContinuesTheClientsTrace(t *testing.T) {
	const traceID, sent = "0af7651916cd43dd8448eb211c80319c", "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"
	req, application := get("/a?token=secret"), answering(404)
	req.Header = message.Header{{Name: "Traceparent", Value: sent}}
	fetch, request := traceFetch(t, req, application, 404)

	expectSpan(t, request, "server GET Unset http.request.method=GET url.scheme=http url.path=/a"+site+direct+" larder.outcome=miss http.response.status_code=404")
	expectSpan(t, fetch, "client GET Error http.request.method=GET"+app+"/a http.response.status_code=404 error.type=404")
	if request.Parent.SpanID().String() != "b7ad6b7169203331" || fetch.Parent.SpanID() != request.SpanContext.SpanID() {
		t.Errorf("the request's parent is %s, and the fetch's %s", request.Parent.SpanID(), fetch.Parent.SpanID())
	}
	if want := "00-" + traceID + "-" + fetch.SpanContext.SpanID().String() + "-01"; application.header.Joined("Traceparent") != want {
		t.Errorf("the application saw %q; want %q", application.header.Joined("Traceparent"), want)
	}
	if got := req.Header.Joined("Traceparent"); got != sent {
		t.Errorf("the caller's field became %q", got)
	}
}

func TestAFailedFetchOfAnOddRequest(t *testing.T) {
	req := get("/\xff")
	req.Method = "BREW"
	fetch, request := traceFetch(t, req, &origin{addresses: "http://app:3000", err: message.ErrTimeout}, 504)
	const method = " HTTP Error http.request.method=_OTHER http.request.method_original=BREW"
	expectSpan(t, request, "server"+method+" url.scheme=http url.path=/\uFFFD"+site+direct+" larder.outcome=miss http.response.status_code=504 error.type=504")
	expectSpan(t, fetch, "client"+method+app+"/\uFFFD larder.reason=upstream-timeout error.type=upstream-timeout")
}

func TestTheKnownMethodsCanBeReplaced(t *testing.T) {
	t.Setenv("OTEL_INSTRUMENTATION_HTTP_KNOWN_METHODS", "PURGE, PROPFIND")
	for method, want := range map[string]string{"PROPFIND": "PROPFIND", "purge": "HTTP", "GET": "HTTP"} {
		req := get("/")
		req.Method = method
		if _, request := traceFetch(t, req, answering(200), 200); request.Name != want {
			t.Errorf("%s: the span is called %s", method, request.Name)
		}
	}
}

func TestAClientThatLeavesIsNoError(t *testing.T) {
	fetch, request := traceFetch(t, get("/"), &origin{addresses: "http://app:3000", err: context.Canceled}, 499)
	expectSpan(t, request, "server GET Unset http.request.method=GET url.scheme=http url.path=/"+site+direct+" larder.outcome=miss")
	expectSpan(t, fetch, "client GET Unset http.request.method=GET"+app+"/")
}

func TestARequestThatIsNeverSentHasNoClientSpan(t *testing.T) {
	if spans := spansOf(t, get("/"), &origin{err: message.ErrOverloaded}, 503); len(spans) != 1 || spans[0].SpanKind.String() != "server" {
		t.Errorf("got %v", spans)
	}
}

func TestAClientSpanNamesTheLastAddressTried(t *testing.T) {
	for addresses, want := range map[string]string{
		"http://down:1 https://user:secret@app": "server.address=app server.port=443 url.full=https://app/a",
		"http://[::1]:81":                       "server.address=::1 server.port=81 url.full=http://[::1]:81/a",
		"http://down:1 unix:/run/app.sock":      "server.address=/run/app.sock url.full=http://localhost/a",
	} {
		application := answering(200)
		application.addresses = addresses
		fetch, _ := traceFetch(t, get("/a?secret"), application, 200)
		expectSpan(t, fetch, "client GET Unset http.request.method=GET "+want+" http.response.status_code=200")
	}
}

func TestAServerSpanNamesWhatTheClientAskedFor(t *testing.T) {
	for _, fields := range [][]string{
		{"Forwarded: for=192.0.2.1;proto=https;host=shop.test"},
		{"X-Forwarded-For: 192.0.2.1, 10.0.0.1", "X-Forwarded-Proto: https", "X-Forwarded-Host: shop.test:443"},
	} {
		_, request := traceFetch(t, withFields(get("/"), append(fields, "User-Agent: curl")...), answering(200), 200)
		expectSpan(t, request, "server GET Unset http.request.method=GET url.scheme=https url.path=/ server.address=shop.test server.port=443"+
			" client.address=192.0.2.1 network.peer.address=192.0.2.7 network.protocol.version=1.1 user_agent.original=curl"+
			" larder.outcome=miss http.response.status_code=200")
	}
}

func TestPropagatorsFollowTheEnvironment(t *testing.T) {
	const traceID, caller = "80f198ee56343ba864fe8b2a57d3eff7", "e457b5a2e4d86bd1"
	for _, c := range []struct{ names, sent, want string }{
		{"b3", "b3: TRACE-CALLER-d", "b3: TRACE-FETCH-d"},
		{"b3multi", "X-B3-TraceId: TRACE|X-B3-SpanId: CALLER|X-B3-ParentSpanId: CALLER|X-B3-Sampled: 1", "x-b3-traceid: TRACE|x-b3-spanid: FETCH|x-b3-sampled: 1"},
		{"jaeger", "uber-trace-id: TRACE:CALLER:0:1", "uber-trace-id: TRACE:FETCH:0:1"},
		{" B3, unheard-of , tracecontext", "b3: TRACE-CALLER-1", "b3: TRACE-FETCH-1|traceparent: 00-TRACE-FETCH-01"},
		{"tracecontext,baggage", "baggage: b=1, a = 2|traceparent: 00-TRACE-CALLER-01", "baggage: b=1, a = 2|traceparent: 00-TRACE-FETCH-01"},
		{"unheard-of", "traceparent: 00-TRACE-CALLER-01", "traceparent: 00-TRACE-FETCH-01"},
		{"none", "traceparent: 00-TRACE-CALLER-01", "traceparent: 00-TRACE-CALLER-01"},
	} {
		t.Setenv("OTEL_PROPAGATORS", c.names)
		ids, application := strings.NewReplacer("TRACE", traceID, "CALLER", caller), answering(200)
		fetch, request := traceFetch(t, withFields(get("/"), strings.Split(ids.Replace(c.sent), "|")...), application, 200)
		got := strings.ReplaceAll(strings.TrimSpace(string(application.header.AppendTo(nil))), "\r\n", "|")
		if want := strings.ReplaceAll(ids.Replace(c.want), "FETCH", fetch.SpanContext.SpanID().String()); got != want {
			t.Errorf("%s:\ngot  %s\nwant %s", c.names, got, want)
		}
		if continued := request.Parent.SpanID().String() == caller; continued != (c.names != "none") {
			t.Errorf("%s: the request's parent is %s", c.names, request.Parent.SpanID())
		}
	}
}

func TestTracingStaysOff(t *testing.T) {
	for settings, warns := range map[string]bool{
		"":                                       false,
		"TRACES_EXPORTER=none":                   false,
		"TRACES_EXPORTER=otlp SDK_DISABLED=TRUE": false,
		"TRACES_EXPORTER=zipkin":                 true,
		"TRACES_EXPORTER=otlp EXPORTER_OTLP_PROTOCOL=grpc": true,
	} {
		for _, name := range []string{"TRACES_EXPORTER", "SDK_DISABLED", "EXPORTER_OTLP_ENDPOINT", "EXPORTER_OTLP_TRACES_ENDPOINT", "EXPORTER_OTLP_PROTOCOL", "EXPORTER_OTLP_TRACES_PROTOCOL"} {
			t.Setenv("OTEL_"+name, "")
		}
		for setting := range strings.FieldsSeq(settings) {
			name, value, _ := strings.Cut(setting, "=")
			t.Setenv("OTEL_"+name, value)
		}
		var log strings.Builder
		if tracing := New(zerolog.New(&log)); tracing != nil || strings.Contains(log.String(), "tracing is off") != warns {
			t.Errorf("%q: got %v, and logged %q", settings, tracing, &log)
		}
	}
}
