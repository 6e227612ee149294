// Package tracing exports OpenTelemetry spans for requests and for their fetches.
package tracing

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"
	"unicode"

	"github.com/go-logr/logr/funcr"
	"github.com/rs/zerolog"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	semconv "go.opentelemetry.io/otel/semconv/v1.45.0"
	"go.opentelemetry.io/otel/trace"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Tracer starts spans. It is nil when tracing is off, and a request then pays one comparison for it.
type Tracer struct {
	provider   *sdktrace.TracerProvider
	tracer     trace.Tracer
	propagator propagation.TextMapPropagator
	methods    []string // those that may name a span
}

// New reads the standard OTEL_* variables. Tracing that cannot start is
// a warning: those variables are often injected for the application's sake.
func New(log zerolog.Logger) *Tracer {
	variable := func(names ...string) string {
		for _, name := range names {
			if value := strings.TrimSpace(os.Getenv("OTEL_" + name)); value != "" {
				return strings.ToLower(value)
			}
		}
		return ""
	}
	exporter := variable("TRACES_EXPORTER")
	if variable("SDK_DISABLED") == "true" || exporter == "none" ||
		exporter == "" && variable("EXPORTER_OTLP_TRACES_ENDPOINT", "EXPORTER_OTLP_ENDPOINT") == "" {
		return nil
	}
	if exporter != "" && !strings.Contains(exporter, "otlp") || variable("EXPORTER_OTLP_TRACES_PROTOCOL", "EXPORTER_OTLP_PROTOCOL") == "grpc" {
		log.Warn().Msg("tracing is off: it needs OTEL_TRACES_EXPORTER=otlp and OTEL_EXPORTER_OTLP_PROTOCOL=http/protobuf")
		return nil
	}
	otel.SetErrorHandler(otel.ErrorHandlerFunc(func(err error) { log.Warn().Err(err).Msg("cannot export spans") }))
	// The library's own logger would write to standard error, and wait for its reader.
	otel.SetLogger(funcr.New(func(_, entry string) { log.Warn().Str("entry", entry).Msg("OpenTelemetry reports a fault") }, funcr.Options{}))
	otlp, err := otlptracehttp.New(context.Background())
	if err != nil {
		log.Warn().Err(err).Msg("tracing is off")
		return nil
	}
	service, err := resource.New(context.Background(),
		resource.WithAttributes(attribute.String("service.name", "larder")), resource.WithTelemetrySDK(), resource.WithFromEnv())
	if err != nil {
		log.Warn().Err(err).Msg("ignoring part of OTEL_RESOURCE_ATTRIBUTES")
	}
	provider := sdktrace.NewTracerProvider(sdktrace.WithBatcher(otlp), sdktrace.WithResource(service))
	return newTracer(provider, log)
}

func newTracer(provider *sdktrace.TracerProvider, log zerolog.Logger) *Tracer {
	t := &Tracer{
		provider:   provider,
		tracer:     provider.Tracer("github.com/larder-cache/larder", trace.WithSchemaURL(semconv.SchemaURL)),
		propagator: newPropagator(list(strings.ToLower(os.Getenv("OTEL_PROPAGATORS"))), log),
		methods:    list(os.Getenv("OTEL_INSTRUMENTATION_HTTP_KNOWN_METHODS")),
	}
	if len(t.methods) == 0 {
		t.methods = standardMethods
	}
	return t
}

// Close exports the spans that are left. Its error handler logs any failure.
func (t *Tracer) Close() {
	ctx, cancel := context.WithTimeout(context.Background(), 3*time.Second)
	defer cancel()
	_ = t.provider.Shutdown(ctx)
}

// list splits a variable's value at its commas.
func list(value string) []string {
	return strings.FieldsFunc(value, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
}

func (t *Tracer) start(parent context.Context, kind trace.SpanKind, req *message.Request) (context.Context, trace.Span) {
	name, attributes := describeMethod(req.Method, t.methods)
	return t.tracer.Start(parent, name, trace.WithSpanKind(kind), trace.WithAttributes(attributes...))
}

// Span is the server span of a request.
type Span struct {
	trace.Span
	tracer *Tracer
	// carried has the span, and what a propagator keeps beside it, such as B3's debug flag.
	carried context.Context //nolint:containedctx // it holds values and never ends
}

// Start begins the span of a request. That comes after routing, which removes the forwarding
// fields that a span must not believe.
func (t *Tracer) Start(req *message.Request) *Span {
	carried, span := t.start(t.propagator.Extract(context.Background(), carrier{&req.Header}), trace.SpanKindServer, req)
	if span.IsRecording() {
		describeRequest(span, req)
	}
	return &Span{span, t, carried}
}

// Trace returns origin with a span for each fetch.
func (s *Span) Trace(origin engine.Origin) engine.Origin { return &tracedOrigin{origin, s} }

// Finish ends the span of a request whose client was sent a status.
func (s *Span) Finish(result *engine.Result, status int) {
	s.SetAttributes(attribute.Stringer("larder.outcome", result.Outcome))
	if result.Reason != vocab.None {
		s.SetAttributes(attribute.Stringer("larder.reason", result.Reason))
	}
	switch {
	case status == 0: // Only a panic ends a request without a status.
		describeError(s, "panic")
	case result.Abandoned(): // No response was sent, and a client that leaves is no error.
	default:
		describeStatus(s, status, http.StatusInternalServerError)
	}
	s.End()
}

// tracedOrigin gives each fetch a span, which the request names as its parent.
type tracedOrigin struct {
	origin engine.Origin
	parent *Span
}

// Do implements engine.Origin.
func (o *tracedOrigin) Do(ctx context.Context, req *message.Request, inform message.Inform) (*message.Response, error) {
	tracer := o.parent.tracer
	carried, span := tracer.start(o.parent.carried, trace.SpanKindClient, req)
	traced := *req
	tracer.propagator.Inject(carried, carrier{&traced.Header})
	var address *url.URL
	traced.OnAttempt = func(to *url.URL) { address = to }

	res, err := o.origin.Do(ctx, &traced, inform)
	// A request that was turned away before any attempt was no fetch. Its span is not
	// ended, and so is never exported.
	if address == nil || !span.IsRecording() {
		return res, err
	}
	describeFetch(span, address, req.Target)
	if err == nil {
		describeStatus(span, res.Status, http.StatusBadRequest)
	} else if _, failure := engine.Failure(err); failure == vocab.UpstreamTimeout || !errors.Is(ctx.Err(), context.Canceled) {
		span.SetAttributes(attribute.Stringer("larder.reason", failure))
		describeError(span, failure.String())
	}
	span.End()
	return res, err
}
