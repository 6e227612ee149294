package e2e

import (
	"cmp"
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

// startTraced starts Larder with a collector, and returns the spans that it gets.
func startTraced(t *testing.T, upstream string, settings ...string) (*larder, <-chan *tracepb.Span) {
	t.Helper()
	t.Parallel()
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
	return start(t, upstream, append(settings, "=OTEL_EXPORTER_OTLP_ENDPOINT="+otlp.URL, "=OTEL_SERVICE_NAME=front-cache")...), spans
}

func attributesOf(span *tracepb.Span) (text string) {
	for _, a := range span.GetAttributes() {
		text += fmt.Sprintf(" %s=%s ", a.GetKey(), cmp.Or(a.GetValue().GetStringValue(), fmt.Sprint(a.GetValue().GetIntValue())))
	}
	return text
}

func TestSpansFollowTheConventionsAndThePropagators(t *testing.T) {
	o := newOrigin(t, func(c *call) { c.reply(500, "") })
	l, spans := startTraced(t, o.URL+","+freeAddr(t), "=OTEL_PROPAGATORS=b3", "TRUSTED_PROXIES=none")
	_, port, _ := strings.Cut(o.Listener.Addr().String(), ":")
	l.do("FOO", "/page?sig=secret", "", "Host: site.test:8080", "b3: "+traceID+"-00f067aa0ba902b7-1", "Forwarded: for=192.0.2.1;host=forged.test")
	l.stop()

	fetch, request := receive(t, spans), receive(t, spans)
	equal(t, "b3", o.lastRequest().Header.Get("b3"), fmt.Sprintf("%s-%x-1", traceID, fetch.GetSpanId()))
	equal(t, "traceparent", o.lastRequest().Header.Get("traceparent"), "")
	contains(t, "the fetch", attributesOf(fetch), " server.address=127.0.0.1 ", " server.port="+port+" ", " url.full="+o.URL+"/page ")
	contains(t, "the request", attributesOf(request), " server.address=site.test ", " server.port=8080 ", " client.address=127.0.0.1 ")
	for _, span := range []*tracepb.Span{fetch, request} {
		contains(t, "span", attributesOf(span), " http.request.method=_OTHER ", " http.request.method_original=FOO ", " error.type=500 ")
		lacks(t, "span", span.String(), "secret", "forged")
	}
}

func TestSpansForRequestsAndFetches(t *testing.T) {
	o := newOrigin(t, cacheable)
	l, spans := startTraced(t, o.URL)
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
