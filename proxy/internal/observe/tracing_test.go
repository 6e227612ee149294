package observe

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/rs/zerolog"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/respond"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// origin is an engine.Origin that notes the traceparent of its request.
type origin struct {
	res         *message.Response
	err         error
	traceparent string
}

func (o *origin) Do(_ context.Context, req *message.Request, _ message.Inform) (*message.Response, error) {
	o.traceparent = req.Header.Joined("Traceparent")
	return o.res, o.err
}

// traceFetch follows a request that goes to the application, and returns both spans.
func traceFetch(t *testing.T, req *message.Request, application *origin, status int) (fetch, request tracetest.SpanStub) {
	t.Helper()
	exporter, o := tracetest.NewInMemoryExporter(), newObserver()
	provider := sdktrace.NewTracerProvider(sdktrace.WithSyncer(exporter), sdktrace.WithSampler(sdktrace.AlwaysSample()))
	o.Tracing = &Tracing{provider, provider.Tracer("test")}
	defer o.Tracing.Close()

	r := o.NewRecord()
	r.Begin(req)
	if res, err := r.Trace(application).Do(t.Context(), req, nil); res != application.res || !errors.Is(err, application.err) {
		t.Errorf("Do = %v, %v; want what the application returned", res, err)
	}
	r.Count(&engine.Result{Outcome: vocab.Miss})
	r.Delivered(respond.Delivery{Status: status})
	r.End()
	spans := exporter.GetSpans()
	if len(spans) != 2 {
		t.Fatalf("%d spans; want 2", len(spans))
	}
	return spans[0], spans[1]
}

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
	req, application := get("/a?token=secret"), &origin{res: &message.Response{Status: 404}}
	req.Header = message.Header{{Name: "Traceparent", Value: sent}}
	fetch, request := traceFetch(t, req, application, 404)

	const attributes = " http.request.method=GET url.scheme=http server.address=a.test url.path=/a "
	expectSpan(t, request, "server GET Unset"+attributes+"larder.outcome=miss http.response.status_code=404")
	expectSpan(t, fetch, "client GET Unset"+attributes+"http.response.status_code=404")
	if request.Parent.SpanID().String() != "b7ad6b7169203331" || fetch.Parent.SpanID() != request.SpanContext.SpanID() {
		t.Errorf("the request's parent is %s, and the fetch's %s", request.Parent.SpanID(), fetch.Parent.SpanID())
	}
	if want := "00-" + traceID + "-" + fetch.SpanContext.SpanID().String() + "-01"; application.traceparent != want {
		t.Errorf("the application saw %q; want %q", application.traceparent, want)
	}
	if got := req.Header.Joined("Traceparent"); got != sent {
		t.Errorf("the caller's field became %q", got)
	}
}

func TestAFailedFetchOfAnOddRequest(t *testing.T) {
	req := get("/\xff")
	req.Method = "BREW"
	fetch, request := traceFetch(t, req, &origin{err: message.ErrTimeout}, 504)
	const attributes = " http.request.method=BREW url.scheme=http server.address=a.test url.path=/\uFFFD "
	expectSpan(t, request, "server HTTP Error"+attributes+"larder.outcome=miss http.response.status_code=504")
	expectSpan(t, fetch, "client HTTP Error"+attributes+"larder.reason=upstream-timeout")
}

func TestWithoutTracingTheOriginIsNotWrapped(t *testing.T) {
	r, application := newObserver().NewRecord(), new(origin)
	r.Begin(get("/"))
	if got := r.Trace(application); got != application {
		t.Errorf("got %T", got)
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
		if tracing := NewTracing(zerolog.New(&log)); tracing != nil || strings.Contains(log.String(), "tracing is off") != warns {
			t.Errorf("%q: got %v, and logged %q", settings, tracing, &log)
		}
	}
}
