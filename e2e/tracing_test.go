package e2e

import (
	"fmt"
	"io"
	"strings"
	"testing"

	collector "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/protobuf/proto"
)

const (
	traceID     = "4bf92f3577b34da6a3ce929d0e0e4736"
	traceparent = "00-" + traceID + "-00f067aa0ba902b7-01"
)

func TestTraceparentPassesUntouchedWhenTracingIsOff(t *testing.T) {
	l, o := setup(t, cacheable)
	l.get("/", "traceparent: "+traceparent)
	equal(t, "traceparent", o.lastRequest().Header.Get("traceparent"), traceparent)
}

func TestSpansForRequestsAndFetches(t *testing.T) {
	spans := make(chan *tracepb.Span, 10)
	otlp := newOrigin(t, func(c *call) {
		body, _ := io.ReadAll(c.Body)
		var export collector.ExportTraceServiceRequest
		if err := proto.Unmarshal(body, &export); err != nil || c.URL.Path != "/v1/traces" {
			t.Errorf("export to %s: %v", c.URL.Path, err)
		}
		for _, resource := range export.GetResourceSpans() {
			contains(t, "resource", resource.GetResource().String(), "front-cache")
			for _, span := range resource.GetScopeSpans()[0].GetSpans() {
				spans <- span
			}
		}
	})
	l, o := setup(t, cacheable, "=OTEL_EXPORTER_OTLP_ENDPOINT="+otlp.URL, "=OTEL_SERVICE_NAME=front-cache")
	for range 2 {
		l.get("/page?token=secret", "traceparent: "+traceparent)
	}
	l.stop() // which exports what is left

	fetch, miss, hit := receive(t, spans), receive(t, spans), receive(t, spans)
	equal(t, "traceparent", o.lastRequest().Header.Get("traceparent"), fmt.Sprintf("00-%s-%x-01", traceID, fetch.GetSpanId()))
	equal(t, "the fetch's kind", fetch.GetKind(), tracepb.Span_SPAN_KIND_CLIENT)
	equal(t, "the fetch's parent", string(fetch.GetParentSpanId()), string(miss.GetSpanId()))
	for outcome, span := range map[string]*tracepb.Span{"miss": miss, "hit": hit} {
		equal(t, "kind", span.GetKind(), tracepb.Span_SPAN_KIND_SERVER)
		equal(t, "parent", strings.Contains(traceparent, fmt.Sprintf("%x-%x", span.GetTraceId(), span.GetParentSpanId())), true)
		contains(t, "span", span.String(), `"`+outcome+`"`, `"/page"`)
		lacks(t, "span", span.String(), "secret")
	}
}
