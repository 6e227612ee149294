package observe

import (
	"context"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/rs/zerolog"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Tracing exports OpenTelemetry spans. It is nil when off, and a request then
// pays one comparison for it.
type Tracing struct {
	provider *sdktrace.TracerProvider
	tracer   trace.Tracer
}

// NewTracing reads the standard OTEL_* variables. Tracing that cannot start is
// a warning: those variables are often injected for the application's sake.
func NewTracing(log zerolog.Logger) *Tracing {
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
	return &Tracing{provider, provider.Tracer("github.com/larder-cache/larder")}
}

// Close exports the spans that are left. Its error handler logs any failure.
func (t *Tracing) Close() {
	ctx, cancel := context.WithTimeout(context.Background(), 3*time.Second)
	defer cancel()
	_ = t.provider.Shutdown(ctx)
}

// carrier lets a propagator read and write a header.
type carrier struct{ header *message.Header }

func (c carrier) Get(name string) string { return strings.Clone(c.header.Joined(name)) }
func (c carrier) Set(name, value string) { *c.header = c.header.With(name, value) }
func (carrier) Keys() []string           { return nil }

// start begins a span for a request. Its text is copied, as a span outlives the
// request, and made valid, or the collector would refuse the whole batch.
func (t *Tracing) start(parent context.Context, kind trace.SpanKind, req *message.Request) (context.Context, trace.Span) {
	text := func(s string) string { return strings.Clone(strings.ToValidUTF8(s, "\uFFFD")) }
	name := "HTTP" // an unknown method must not make a new span name
	if req.Idempotent() || req.Method == http.MethodPost || req.Method == http.MethodPatch {
		name = text(req.Method)
	}
	return t.tracer.Start(parent, name, trace.WithSpanKind(kind), trace.WithAttributes(
		attribute.String("http.request.method", text(req.Method)),
		attribute.String("url.scheme", req.Scheme),
		attribute.String("server.address", text(req.Host)),
		attribute.String("url.path", text(message.PathOf(req.Target))),
	))
}

func (t *Tracing) startRequest(req *message.Request) trace.Span {
	_, span := t.start(propagation.TraceContext{}.Extract(context.Background(), carrier{&req.Header}), trace.SpanKindServer, req)
	return span
}

// tracedOrigin gives each fetch a span, which the request names as its traceparent.
type tracedOrigin struct {
	origin  engine.Origin
	tracing *Tracing
	parent  trace.Span
}

// Do implements engine.Origin.
func (o *tracedOrigin) Do(ctx context.Context, req *message.Request, inform message.Inform) (*message.Response, error) {
	spanCtx, span := o.tracing.start(trace.ContextWithSpan(context.Background(), o.parent), trace.SpanKindClient, req)
	traced := *req
	propagation.TraceContext{}.Inject(spanCtx, carrier{&traced.Header})
	res, err := o.origin.Do(ctx, &traced, inform)
	if err != nil {
		_, failure := engine.Failure(err)
		endSpan(span, 0, failure)
		return nil, err
	}
	endSpan(span, res.Status, vocab.None)
	return res, nil
}

func endSpan(span trace.Span, status int, reason vocab.Reason) {
	if status != 0 {
		span.SetAttributes(attribute.Int("http.response.status_code", status))
	}
	if reason != vocab.None {
		span.SetAttributes(attribute.Stringer("larder.reason", reason))
	}
	if status == 0 || status >= http.StatusInternalServerError {
		span.SetStatus(codes.Error, reason.String())
	}
	span.End()
}
